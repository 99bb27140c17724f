//! A local mail server that takes every mail, for the `smtp` provider to send to.

use std::io;

use mail_parser::MessageParser;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::inbox::Inbox;
use crate::domain::method::DeliveryMethod;

const MOST_BYTES: usize = 1024 * 1024;

pub async fn serve(listener: TcpListener, inbox: Inbox) {
    let mut conversations = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        while conversations.try_join_next().is_some() {}
        conversations.spawn(converse(socket, inbox.clone()));
    }
}

async fn converse(socket: TcpStream, inbox: Inbox) -> io::Result<()> {
    let mut socket = BufReader::new(socket);
    socket.write_all(b"220 votp dev\r\n").await?;
    let mut to = String::new();
    loop {
        let line = String::from_utf8_lossy(&read_line(&mut socket).await?).into_owned();
        let reply: &[u8] = match line.get(..4).unwrap_or_default().to_ascii_uppercase().as_str() {
            "EHLO" | "HELO" | "MAIL" | "NOOP" | "RSET" => b"250 OK\r\n",
            "RCPT" => {
                line.split(['<', '>']).nth(1).unwrap_or_default().clone_into(&mut to);
                b"250 OK\r\n"
            }
            "DATA" => {
                socket.write_all(b"354 Go on\r\n").await?;
                let raw = read_mail(&mut socket).await?;
                let mail = MessageParser::default().parse(&raw).unwrap_or_default();
                let text = mail.body_text(0).unwrap_or_default().replace("\r\n", "\n");
                let (id, subject) =
                    (mail.message_id().unwrap_or_default(), mail.subject().map(str::to_owned));
                inbox.add(DeliveryMethod::Email, id, to.clone(), subject, text);
                b"250 OK\r\n"
            }
            "QUIT" => return socket.write_all(b"221 Bye\r\n").await,
            _ => return socket.write_all(b"502 Not known here\r\n").await,
        };
        socket.write_all(reply).await?;
    }
}

async fn read_line(socket: &mut BufReader<TcpStream>) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    socket.take(MOST_BYTES as u64).read_until(b'\n', &mut line).await?;
    if line.ends_with(b"\n") { Ok(line) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

async fn read_mail(socket: &mut BufReader<TcpStream>) -> io::Result<Vec<u8>> {
    let mut mail = Vec::new();
    while mail.len() < MOST_BYTES {
        match read_line(socket).await?.as_slice() {
            b".\r\n" => return Ok(mail),
            [b'.', line @ ..] | line => mail.extend(line),
        }
    }
    Err(io::ErrorKind::FileTooLarge.into())
}
