//! Administering a user.

use super::{Command, Context, Edit, Halt, Outcome, Stop, UserChange};
use crate::domain::destination::{EMAIL_FIELD, PHONE_FIELD};
use crate::domain::email::Email;
use crate::domain::lockout::Lockout;
use crate::domain::phone::Phone;
use crate::domain::record::Record;
use crate::domain::refusal::Refusal;
use crate::domain::user::{Authenticator, User};

pub(super) fn put(
    record: &mut Option<Record>,
    command: &Command,
    change: &UserChange,
    context: &Context,
) -> Result<Outcome, Stop> {
    let now = context.now;
    let record = record.get_or_insert_with(|| Record::new(User::new(command.user.clone(), now)));
    let before = record.user.clone();
    let user = &mut record.user;
    let region = context.policy.default_region;
    read(&change.phone, PHONE_FIELD, |typed| Phone::parse(typed, region))?
        .apply(&mut user.destinations.phone);
    read(&change.email, EMAIL_FIELD, Email::parse)?.apply(&mut user.destinations.email);
    change.display_name.apply(&mut user.display_name);
    change.locale.apply(&mut user.locale);
    user.method = change.method.unwrap_or(user.method);
    user.enabled = change.enabled.unwrap_or(user.enabled);
    ensure_authenticator(user, context)?;
    if *user != before {
        user.modified = now;
    }

    let serial = user.serial().cloned();
    if !user.enabled || user.destinations != before.destinations || user.method != before.method {
        record.revoke_sessions(now);
    }
    Ok(Outcome::UserSaved { serial })
}

fn read<T>(
    edit: &Edit<String>,
    field: &str,
    parse: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Edit<T>, Refusal> {
    Ok(match edit {
        Edit::Keep => Edit::Keep,
        Edit::Clear => Edit::Clear,
        Edit::Set(typed) => {
            Edit::Set(parse(typed).map_err(|cause| Refusal::invalid_destination(field, cause))?)
        }
    })
}

pub(super) fn ensure_authenticator(user: &mut User, context: &Context) -> Result<(), Stop> {
    if user.authenticator.is_none() {
        let serial = context.spare_serial.cloned().ok_or(Stop::Halt(Halt::NeedsSerial))?;
        user.authenticator = Some(Authenticator { serial, assigned: context.now });
    }
    Ok(())
}

pub(super) fn delete(record: &mut Record, context: &Context) -> Outcome {
    record.revoke_sessions(context.now);
    Outcome::UserDeleted
}

pub(super) fn unlock(record: &mut Record) -> Outcome {
    record.lockout = Lockout::default();
    Outcome::UserUnlocked
}
