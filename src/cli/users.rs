//! `votp users`. Changes go through the admin queue; reading goes straight to Redis.

use futures_util::TryStreamExt;

use super::context::{UserArguments, call, with};
use super::output::table;
use super::{Context, Failure, export, import};
use crate::domain::identity::{Name, UserName};
use crate::domain::method::DeliveryMethod;
use crate::service::world;
use crate::store::directory::Filter;
use crate::wire::decode::sending_method;
use crate::wire::request::Request;
use crate::wire::user::UserView;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a user, or update the fields given
    Add(AddArguments),
    /// Show one user
    Show(UserArguments),
    /// List users
    List {
        /// Only this domain
        #[arg(long)]
        domain: Option<String>,
    },
    /// Clear a user's lock and failure count
    Unlock(UserArguments),
    /// Remove a user, and end their logins
    Remove(UserArguments),
    /// Create or update users from a file, or restore a backup
    Import(import::Arguments),
    /// Write every user out; this is the backup
    Export(export::Arguments),
}

#[derive(clap::Args)]
pub struct AddArguments {
    #[command(flatten)]
    user: UserArguments,
    /// Mobile number
    #[arg(long)]
    phone: Option<String>,
    /// Email address
    #[arg(long)]
    email: Option<String>,
    /// SMS, Email, Voice, or Default for the policy's
    #[arg(long, value_parser = sending_method)]
    method: Option<DeliveryMethod>,
    /// The name that mails greet the user by
    #[arg(long)]
    name: Option<String>,
    /// The language of their messages, such as pt-BR
    #[arg(long)]
    locale: Option<String>,
    /// Whether the user may log in
    #[arg(long, value_name = "true|false")]
    enabled: Option<bool>,
    /// Empty these fields
    #[arg(long, value_delimiter = ',', value_parser = ["phone", "email", "name", "locale"])]
    clear: Vec<String>,
}

pub async fn run(command: Command, context: &Context) -> Result<(), Failure> {
    let (request, done) = match command {
        Command::Show(user) => return show(&user, context).await,
        Command::List { domain } => return list(domain.as_deref(), context).await,
        Command::Import(arguments) => return import::run(arguments, context).await,
        Command::Export(arguments) => return export::run(arguments, context).await,
        Command::Add(arguments) => (put(arguments), "Saved"),
        Command::Unlock(user) => (Request::unlock_user(user.id).domain(user.domain), "Unlocked"),
        Command::Remove(user) => (Request::delete_user(user.id).domain(user.domain), "Removed"),
    };
    let result = call(&context.client()?, request).await?;
    if result.error.is_some() {
        return context.show(&result);
    }
    context.output.item(&result, || {
        let (id, domain) =
            (result.user_id.clone().unwrap_or_default(), result.domain.clone().unwrap_or_default());
        let serial =
            result.serial_number.as_ref().map(|serial| format!(", with authenticator {serial}"));
        format!("{done} {id} in {domain}{}.", serial.unwrap_or_default())
    });
    Ok(())
}

fn put(arguments: AddArguments) -> Request {
    let AddArguments { user, phone, email, method, name, locale, enabled, clear } = arguments;
    let request =
        with(Request::put_user(user.id).domain(user.domain), phone, Request::mobile_phone_number);
    let request = with(request, email, Request::email_address);
    let request = with(request, method, Request::vdp_delivery_method);
    let request = with(request, name, Request::display_name);
    let request = with(request, locale, Request::locale);
    clear.iter().fold(with(request, enabled, Request::enabled), |request, flag| {
        request.clear(match flag.as_str() {
            "phone" => "mobilePhoneNumber",
            "email" => "emailAddress",
            "name" => "displayName",
            other => other,
        })
    })
}

fn name(label: &str, text: &str) -> Result<Name, Failure> {
    Name::parse(text).map_err(|cause| Failure::Usage(format!("{label} {cause}")))
}

async fn show(user: &UserArguments, context: &Context) -> Result<(), Failure> {
    let name =
        UserName { id: name("a user ID", &user.id)?, domain: name("a domain", &user.domain)? };
    let record = context.client()?.store().record(&name.key()).await?.ok_or_else(|| {
        Failure::UnknownUser(format!(
            "there is no user {} in {}; `votp users list` shows who there is",
            name.id, name.domain
        ))
    })?;
    let view = UserView::of(&record, world::now());
    context.output.item(&view, || {
        table([
            ("user", Some(format!("{} in {}", view.user_id, view.domain))),
            ("status", Some(standing(&view))),
            ("name", view.display_name.clone()),
            ("phone", view.mobile_phone_number.clone()),
            ("email", view.email_address.clone()),
            ("method", Some(view.vdp_delivery_method.to_string())),
            ("locale", view.locale.clone()),
            ("authenticator", view.serial_number.clone()),
            ("wrong guesses", Some(view.failures.to_string())),
            ("created", Some(view.created.to_string())),
        ])
    });
    Ok(())
}

async fn list(domain: Option<&str>, context: &Context) -> Result<(), Failure> {
    let (client, domain) =
        (context.client()?, domain.map(|text| name("a domain", text)).transpose()?);
    let row = |[user, domain, phone, email, status]: [&str; 5]| {
        format!("{user:<19} {domain:<19} {phone:<16} {email:<28} {status}")
    };
    let filter = Filter { domains: domain.map(|domain| vec![domain]), ..Filter::default() };
    let mut pages = std::pin::pin!(client.store().all_users(&filter, world::now()));
    let mut listed = 0;
    while let Some(page) = pages.try_next().await? {
        for view in page.iter().map(|record| UserView::of(record, world::now())) {
            if listed == 0 {
                context.output.text(&row(["USER", "DOMAIN", "PHONE", "EMAIL", "STATUS"]));
            }
            listed += 1;
            let (phone, email) =
                (view.mobile_phone_number.as_deref(), view.email_address.as_deref());
            let text = || {
                row([
                    &view.user_id,
                    &view.domain,
                    phone.unwrap_or("-"),
                    email.unwrap_or("-"),
                    &standing(&view),
                ])
            };
            context.output.item(&view, text);
        }
    }
    if listed == 0 {
        context.output.text("No users yet; `votp users add` makes one.");
    }
    Ok(())
}

fn standing(user: &UserView) -> String {
    match (user.enabled, user.locked, user.locked_until) {
        (false, ..) => "disabled".to_owned(),
        (_, true, Some(end)) => format!("locked until {end}"),
        (_, true, None) => "locked until unlocked".to_owned(),
        _ => "active".to_owned(),
    }
}
