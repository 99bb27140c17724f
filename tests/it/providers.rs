//! Each provider: what it sends, and how it reads the answer.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

use crate::harness::servers::process::Process;
use crate::harness::tools::{python_tool, system_tool};
use crate::harness::vendor::Vendor;
use crate::harness::*;

/// With `provider` first on the route for SMS, and the usual gateway second.
pub async fn app_with(provider: &str, more: &str) -> (TestApp, Api) {
    let (app, api) = TestApp::with_api(&format!(
        "policy.max_sends = 100\nroutes.sms = ['vendor', 'main']\n{more}\n[providers.vendor]\n{provider}"
    ))
    .await;
    (app, api)
}

pub fn twilio(vendor: &Vendor) -> String {
    format!(
        "kind = 'twilio'\naccount_sid = 'AC1'\nauth_token = 't0ken'\nfrom = '+12015550100'\nbase_url = '{}'",
        vendor.url
    )
}

pub fn vonage(vendor: &Vendor) -> String {
    format!(
        "kind = 'vonage'\napi_key = 'key'\napi_secret = 's3cret'\nfrom = 'Example'\nbase_url = '{}'",
        vendor.url
    )
}

pub const VONAGE_OK: &str = r#"{"message-count":"1","messages":[{"status":"0","message-id":"1"}]}"#;

/// What the first send's failure led to: its timeline event, and who delivered in the end.
async fn failure(app: &TestApp) -> (String, String) {
    let id = app.send(login_request(json!({}))).await;
    let result = app
        .result_when(&id, |result| {
            ["sent", "failed"].map(Value::from).contains(&result["delivery"]["status"])
        })
        .await;
    assert!(!result.to_string().contains("7400123456"));
    (
        text(&result["timeline"][1]["event"]).to_owned(),
        text(&result["delivery"]["provider"]).to_owned(),
    )
}

async fn check_failures(app: &TestApp, vendor: &Vendor, cases: &[(u16, &str, &str, &str)]) {
    for (status, body, event, last_provider) in cases {
        vendor.answer(*status, body);
        assert_eq!(
            failure(app).await,
            (event.to_string(), last_provider.to_string()),
            "{status} {body}"
        );
    }
}

#[tokio::test]
async fn twilio_sends_texts_and_makes_calls() {
    let vendor = Vendor::answering(201, r#"{"sid":"SM1"}"#).await;
    let (app, _) =
        app_with(&twilio(&vendor), "routes.voice = ['vendor']\npolicy.app_name = 'R&D <Lab>'")
            .await;
    app.send(login_request(json!({}))).await;
    let sms = vendor.request(0).await;
    assert_eq!(
        [&sms.path, &sms.fields["To"], &sms.fields["From"]],
        ["/2010-04-01/Accounts/AC1/Messages.json", PHONE, "+12015550100"]
    );
    assert_eq!(sms.headers["authorization"], format!("Basic {}", STANDARD.encode("AC1:t0ken")));
    assert!((200..=300).contains(&sms.fields["ValidityPeriod"].parse::<u32>().unwrap()));

    let id = app.send(login_request(json!({"deliveryMethod": "Voice", "locale": "de"}))).await;
    let call = vendor.request(1).await;
    let twiml = &call.fields["Twiml"];
    assert!(
        call.path.ends_with("/Calls.json")
            && twiml.starts_with(r#"<Response><Say language="de-DE""#)
    );
    assert!(twiml.contains("R&amp;D &lt;Lab&gt;"), "{twiml}");
    let spoken = twiml
        .split('>')
        .nth(2)
        .unwrap()
        .split(' ')
        .take(6)
        .map(|digit| digit.trim_end_matches(','));
    let login = Login { id, code: spoken.collect() };
    assert_eq!(app.guess(&login, &login.code).await, "accepted");

    let cases = [
        (400, r#"{"code":21211,"message":"+447400123456 is not valid"}"#, "send_failed", "vendor"),
        (400, r#"{"code":21408}"#, "send_failed", "main"),
        (429, r#"{"code":20429}"#, "send_failed", "main"),
        (502, "<html>", "send_unconfirmed", "main"),
    ];
    check_failures(&app, &vendor, &cases).await;
    app.finish().await;
}

#[tokio::test]
async fn vonage_flags_unicode_and_finds_failures_inside_a_200() {
    let vendor = Vendor::answering(200, VONAGE_OK).await;
    let (app, _) = app_with(&vonage(&vendor), "").await;
    for (nth, (locale, kind, word)) in
        [("en", "text", "login code"), ("zh", "unicode", "验证码")].into_iter().enumerate()
    {
        app.delivery_is(&app.send(login_request(json!({"locale": locale}))).await, "sent").await;
        let sms = vendor.request(nth).await;
        assert_eq!(
            [&sms.path, &sms.fields["to"], &sms.fields["type"]],
            ["/sms/json", "447400123456", kind]
        );
        assert!(
            sms.fields["text"].contains(word)
                && (200_000..=300_000).contains(&sms.fields["ttl"].parse::<u32>().unwrap())
        );
    }
    let cases = [
        (
            200,
            r#"{"messages":[{"status":"7","error-text":"447400123456 barred"}]}"#,
            "send_failed",
            "vendor",
        ),
        (200, r#"{"messages":[{"status":"9"}]}"#, "send_failed", "main"),
        (200, r#"{"messages":[{"status":"0"},{"status":"5"}]}"#, "send_unconfirmed", "main"),
        (200, "{}", "send_unconfirmed", "main"),
        (200, r#"{"messages":[{"status":"1"}]}"#, "send_failed", "main"),
    ];
    check_failures(&app, &vendor, &cases).await;
    app.finish().await;
}

#[tokio::test]
async fn sns_publishes_to_moto_and_tells_throttling_from_a_bad_number() {
    let (port, scratch) = (free_port(), servers::process::Scratch::new().unwrap());
    let mut command = python_tool("moto_server");
    let mut moto = Process::start(
        command.args(["-H", "127.0.0.1", "-p", &port.to_string()]),
        scratch.path().join("log"),
    )
    .unwrap();
    eventually("moto", async || moto.has_printed("Running on").unwrap().then_some(())).await;
    let sns = |url: &str| {
        format!(
            "kind = 'sns'\nregion = 'eu-west-1'\naccess_key_id = 'id'\nsecret_access_key = 's3cret'\nbase_url = '{url}'\ntimeout = '1m'"
        )
    };
    let (app, _) = app_with(&sns(&format!("http://127.0.0.1:{port}")), "").await;
    let id = app.send(login_request(json!({"locale": "ru"}))).await;
    assert_eq!(app.delivery_is(&id, "sent").await["delivery"]["provider"], "vendor");
    assert!(moto.output().contains(r#""POST / HTTP/1.1" 200"#));
    app.finish().await;

    let vendor = Vendor::answering(200, "<MessageId>1</MessageId>").await;
    let (app, _) = app_with(&sns(&vendor.url), "").await;
    let error = |code, message| {
        format!(
            "<ErrorResponse><Error><Code>{code}</Code><Message>{message}</Message></Error></ErrorResponse>"
        )
    };
    let (throttled, invalid) = (
        error("Throttling", "Rate exceeded"),
        error("InvalidParameter", "PhoneNumber +447400123456"),
    );
    check_failures(
        &app,
        &vendor,
        &[(400, &throttled, "send_failed", "main"), (400, &invalid, "send_failed", "vendor")],
    )
    .await;
    let fields = vendor.request(0).await.fields;
    assert_eq!(
        [&fields["PhoneNumber"], &fields["MessageAttributes.entry.1.Value.StringValue"]],
        [PHONE, "Transactional"]
    );
    app.finish().await;
}

#[tokio::test]
async fn a_code_sent_through_a_real_kannel_comes_back_as_delivered() {
    let mut app = TestApp::prepare("").await;
    app.add_listener();
    let [admin, boxes, smsc, sendsms] = [(); 4].map(|()| free_port());
    let settings = format!(
        "group = core\nadmin-port = {admin}\nadmin-interface = 127.0.0.1\nadmin-password = admin\nsmsbox-port = {boxes}\n\
         box-allow-ip = 127.0.0.1\ndlr-storage = internal\n\n\
         group = smsc\nsmsc = fake\nsmsc-id = fake\nport = {smsc}\nconnect-allow-ip = 127.0.0.1\n\n\
         group = smsbox\nbearerbox-host = 127.0.0.1\nsendsms-port = {sendsms}\nsendsms-interface = 127.0.0.1\n\n\
         group = sendsms-user\nusername = votp\npassword = s3cret\n"
    );
    std::fs::write(app.path("kannel.conf"), settings).unwrap();
    let start = async |command: &mut std::process::Command, log: &str, sign: &str| {
        let mut process = Process::start(command, app.path(log)).unwrap();
        eventually(log, async || process.has_printed(sign).unwrap().then_some(())).await;
        process
    };
    let _bearerbox = start(
        system_tool("bearerbox").arg(app.path("kannel.conf")),
        "bearerbox.log",
        "Start-up done",
    )
    .await;
    let _smsbox = start(
        system_tool("smsbox").arg(app.path("kannel.conf")),
        "smsbox.log",
        "Connected to bearerbox",
    )
    .await;
    let mut fake = Process::command("/usr/lib/kannel/test/fakesmsc");
    let phone = start(
        fake.args(["-H", "127.0.0.1", "-r", &smsc.to_string(), "-m", "0", "1 2 text unused"]),
        "fakesmsc.log",
        "fakesmsc starting",
    )
    .await;

    let provider = format!(
        "{{ kind = 'kannel', url = 'http://127.0.0.1:{sendsms}', username = 'votp', password = 's3cret', from = 'Example' }}"
    );
    app.configure(&format!("providers.kannel = {provider}\nroutes.sms = ['kannel']"));
    app.add_worker(&[]).await;
    app.put_user(json!({})).await;
    for (nth, (locale, word)) in [("en", "login code"), ("zh", "验证码")].into_iter().enumerate()
    {
        let id = app.send(login_request(json!({"locale": locale}))).await;
        assert_eq!(app.delivery_is(&id, "delivered").await["delivery"]["provider"], "kannel");
        let line = eventually("the SMS", async || {
            phone
                .output()
                .lines()
                .filter(|line| line.contains("Got message"))
                .nth(nth)
                .map(str::to_owned)
        })
        .await;
        let message = match line
            .trim_end_matches('>')
            .split_once(&format!("{PHONE} "))
            .unwrap()
            .1
            .split_once(' ')
            .unwrap()
        {
            ("ucs-2", encoded) => {
                let bytes: Vec<u8> =
                    percent_encoding::percent_decode_str(&encoded.replace('+', " ")).collect();
                String::from_utf16(
                    &bytes
                        .chunks(2)
                        .map(|pair| u16::from_be_bytes([pair[0], pair[1]]))
                        .collect::<Vec<_>>(),
                )
                .unwrap()
            }
            (_, plain) => plain.to_owned(),
        };
        assert!(message.contains(word), "{line}");
        let login = Login { id, code: code_in(&message) };
        assert_eq!(app.guess(&login, &login.code).await, "accepted");
        assert!(!holds_word(&app.log(), &login.code) && !app.log().contains("s3cret"));
    }
    app.finish().await;
}

#[tokio::test]
async fn the_http_provider_takes_a_template_a_success_rule_and_a_signing_secret() {
    let vendor = Vendor::answering(200, r#"{"result":{"code":0}}"#).await;
    let json_provider = format!(
        r#"kind = 'http'
        url = '{}'
        body = '{{"to": ["{{{{ to }}}}"], "message": "{{{{ text }}}}", "ttl": {{{{ validity }}}}, "ucs2": {{{{ unicode }}}}}}'
        success = {{ field = '/result/code', equals = 0 }}
        signing_secret = 'whsec_{KEY}'"#,
        vendor.url
    );
    let (app, _) = app_with(&json_provider, r#"policy.app_name = '"A" & B\'"#).await;
    app.delivery_is(&app.send(login_request(json!({}))).await, "sent").await;
    let request = vendor.request(0).await;
    let body: Value = serde_json::from_str(&request.body).unwrap();
    assert!(body["to"] == json!([PHONE]) && body["ucs2"] == false && body["ttl"].is_u64());
    assert!(text(&body["message"]).contains(r#""A" & B\"#));
    let header = |name| request.headers[name].to_str().unwrap();
    let signed =
        format!("{}.{}.{}", header("webhook-id"), header("webhook-timestamp"), request.body);
    let mac = Hmac::<sha2::Sha256>::new_from_slice(&STANDARD.decode(KEY).unwrap())
        .unwrap()
        .chain_update(signed);
    assert_eq!(
        header("webhook-signature"),
        format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()))
    );
    check_failures(&app, &vendor, &[(200, r#"{"result":{"code":7}}"#, "send_failed", "main")])
        .await;
    app.finish().await;

    let vendor = Vendor::answering(200, "OK 17").await;
    let form_provider = format!(
        "kind = 'http'\nurl = '{}'\nformat = 'form'\nbody = 'dst={{{{ to }}}}&msg={{{{ text }}}}'\nsuccess.contains = 'OK'",
        vendor.url
    );
    let (app, _) = app_with(&form_provider, "policy.app_name = 'A&dst=1'").await;
    check_failures(
        &app,
        &vendor,
        &[(200, "OK 17", "sent", "vendor"), (200, "ERROR 3", "send_failed", "main")],
    )
    .await;
    let fields = vendor.request(0).await.fields;
    assert!(fields["dst"] == PHONE && fields["msg"].contains("A&dst=1"));
    app.finish().await;
}
