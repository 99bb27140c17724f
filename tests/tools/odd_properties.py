"""Publishes logins with AMQP properties that RabbitMQ takes and a strict parser does not."""

import json
import sys

import pika

url, exchange = sys.argv[1:]

channel = pika.BlockingConnection(pika.URLParameters(url)).channel()
channel.confirm_delivery()
for request_id, properties in {
    "binary-correlation-id": {"correlation_id": b"\xff\xfe\x00\x80", "timestamp": 4102444800},
    "binary-header-name": {"headers": {b"\xff\xfe": 1}, "content_type": "application/json"},
    "huge-headers": {"headers": {"padding": "x" * 130_900}},
}.items():
    body = json.dumps({"userID": "ada", "passKey": "votp"})
    basic = pika.BasicProperties(message_id=request_id, delivery_mode=2, **properties)
    channel.basic_publish(exchange, b"Ren\xe9", body, basic)
channel.connection.close()
