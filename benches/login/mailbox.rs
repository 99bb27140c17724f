//! An SMTP server that hands each mail's address and text to a function.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

/// Returns its URL.
pub async fn start(take: impl Fn(&str, &str) + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("smtp://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(converse(socket, take.clone()));
        }
    });
    url
}

async fn converse(socket: TcpStream, take: impl Fn(&str, &str)) -> std::io::Result<()> {
    let (mut socket, mut line) = (BufReader::new(socket), String::new());
    socket.write_all(b"220 bench\r\n").await?;
    while socket.read_line(&mut line).await? > 0 {
        if std::mem::take(&mut line).starts_with("DATA") {
            socket.write_all(b"354 go on\r\n").await?;
            let mut data = Vec::new();
            while !data.ends_with(b"\r\n.\r\n") && socket.read_until(b'\n', &mut data).await? > 0 {}
            let mail = mail_parser::MessageParser::default().parse(&data).unwrap();
            take(
                mail.to().unwrap().first().unwrap().address().unwrap(),
                &mail.body_text(0).unwrap(),
            );
        }
        socket.write_all(b"250 OK\r\n").await?;
    }
    Ok(())
}
