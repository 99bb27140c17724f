"""Logs a user in with votp: publish a request, poll its result, check the code.

pip install -r requirements.txt
python backend.py ada
"""

import json
import os
import secrets
import sys
import time
import uuid
from typing import Any

import pika
import redis

AMQP_URL = os.environ.get("AMQP_URL", "amqp://guest:guest@127.0.0.1:5672/%2f")
REDIS_URL = os.environ.get("REDIS_URL", "redis://127.0.0.1:6379")
NAMESPACE = os.environ.get("NAMESPACE", "votp")
PATIENCE_SECONDS = 10

results = redis.Redis.from_url(REDIS_URL)


def publish(request: dict[str, str]) -> None:
    # A connection for each request, since an idle one would miss its heartbeats while the user
    # types. A busy backend keeps one open, on a thread of its own.
    with pika.BlockingConnection(pika.URLParameters(AMQP_URL)) as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        properties = pika.BasicProperties(delivery_mode=2, timestamp=int(time.time()))
        body = json.dumps(request)
        channel.basic_publish(f"{NAMESPACE}.requests", "", body, properties, mandatory=True)


def call(fields: dict[str, str]) -> dict[str, Any]:
    request = {"requestID": str(uuid.uuid4()), **fields}
    publish(request)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        stored = results.get(f"{NAMESPACE}:result:{request['requestID']}")
        if isinstance(stored, bytes):
            result: dict[str, Any] = json.loads(stored)
            # Trust a result only if it answers this very request.
            if any(result.get(name) != request[name] for name in ("type", "userID", "sessionID")):
                raise RuntimeError(f"not our result: {result.get('error')}")
            return result
        time.sleep(0.02)
    raise TimeoutError("votp did not answer")


def log_in(user: str) -> bool:
    # In a web application this is the browser's session, which the code is then bound to.
    who = {"userID": user, "sessionID": secrets.token_hex(16)}
    login = call({"type": "login", "passKey": "votp", **who})
    if login["sessionStatus"] != "pending":
        print(login["error"]["message"] if "error" in login else login["sessionStatus"])
        return False
    print(f"A code is on its way to {login['delivery']['to']}.", flush=True)
    while True:
        print("Code: ", end="", flush=True)
        code = sys.stdin.readline().strip()
        if not code:
            return False
        check = call({"type": "validate", "loginRequestID": login["requestID"], "otp": code, **who})
        if check["sessionStatus"] == "accepted":
            return True
        print(check["error"]["message"], flush=True)
        if check["error"]["code"] != "invalid_request" and not check.get("attemptsLeft"):
            return False


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python backend.py USER")
    if not log_in(sys.argv[1]):
        sys.exit("Not logged in.")
    print("Logged in.")
