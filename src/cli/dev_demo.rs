//! The demo users of `votp dev`, and one real login by each method.

use std::time::Duration;

use serde_json::json;

use super::Failure;
use super::output::{Output, describe};
use crate::client::Client;
use crate::dev::inbox::{Arrival, Inbox};
use crate::domain::method::DeliveryMethod;
use crate::domain::session::SessionStatus;
use crate::wire::request::Request;
use crate::wire::result::RequestResult;

pub async fn run(client: &Client, inbox: &Inbox, output: &Output) -> Result<(), Failure> {
    let users = [
        Request::put_user("ada")
            .mobile_phone_number("+447400123456")
            .email_address("ada@example.com"),
        Request::put_user("grace")
            .email_address("grace@example.com")
            .vdp_delivery_method(DeliveryMethod::Email),
        Request::put_user("alan").mobile_phone_number("+12015550123"),
    ];
    for user in &users {
        granted(client.call(user).await?)?;
    }
    output.text("  Users     ada, grace, alan");

    let demo = Demo { client, inbox, output };
    demo.log_in("SMS", "ada", Request::login("ada")).await?;
    demo.log_in("email", "grace", Request::login("grace")).await?;
    demo.log_in("custom delivery", "alan", Request::custom_login("alan")).await?;
    output.text("\nAll three logins were accepted.");
    Ok(())
}

struct Demo<'a> {
    client: &'a Client,
    inbox: &'a Inbox,
    output: &'a Output,
}

impl Demo<'_> {
    async fn log_in(&self, way: &str, user: &str, login: Request) -> Result<(), Failure> {
        self.output.text(&format!("\nLogin by {way}"));
        self.call(&login).await?;
        let result =
            granted(self.client.wait(login.id(), |result| !result.awaits_first_send()).await?)?;
        let code = match result.code() {
            Some(code) => {
                self.output.item(&json!({"event": "result", "result": result}), || {
                    format!("  result   votpResponse {code}")
                });
                code.to_owned()
            }
            None => self.read_code(login.id()).await?,
        };
        let validation =
            self.call(&Request::validate(user, code).login_request_id(login.id())).await?;
        let login = self.client.result(login.id()).await?.and_then(|result| result.session_status);
        if validation.is_accepted_validation() && login == Some(SessionStatus::Accepted) {
            return Ok(());
        }
        Err(Failure::Refused(format!("the login by {way} was not accepted")))
    }

    async fn call(&self, request: &Request) -> Result<RequestResult, Failure> {
        let json = serde_json::to_string(request).unwrap_or_default();
        self.output.item(&json!({"event": "request", "request": request}), || {
            format!("  request  {json}")
        });
        let result = granted(self.client.call(request).await?)?;
        let status = result.session_status.map(|status| status.to_string()).unwrap_or_default();
        self.output
            .item(&json!({"event": "result", "result": result}), || format!("  result   {status}"));
        Ok(result)
    }

    async fn read_code(&self, login: &str) -> Result<String, Failure> {
        let arriving = self.inbox.first(|arrival| arrival.request_id == login);
        let arrival = tokio::time::timeout(Duration::from_secs(10), arriving).await.ok().flatten();
        let arrival = arrival.ok_or_else(|| Failure::Refused("no message arrived".to_owned()))?;
        show_arrival(&arrival, self.output);
        arrival.code.ok_or_else(|| Failure::Refused("the message holds no code".to_owned()))
    }
}

pub fn show_arrival(arrival: &Arrival, output: &Output) {
    output.item(&json!({"event": "message", "message": arrival}), || {
        let words: Vec<&str> = arrival.text.split_whitespace().collect();
        format!(
            "  {:<9}to {}: {}",
            arrival.method,
            arrival.to,
            words.join(" ").replace(char::is_control, "")
        )
    });
}

fn granted(result: RequestResult) -> Result<RequestResult, Failure> {
    match result.error {
        None => Ok(result),
        Some(_) => {
            Err(Failure::Refused(format!("a demo request was refused:\n{}", describe(&result))))
        }
    }
}
