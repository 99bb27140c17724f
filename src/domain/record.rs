//! Everything about one user that a decision depends on.

use serde::{Deserialize, Serialize};

use super::identity::RequestId;
use super::lockout::Lockout;
use super::policy::Policy;
use super::refusal::{ErrorCode, Refusal};
use super::session::{Ending, Session};
use super::time::Moment;
use super::user::User;

/// Bounds the record for a user who keeps opening logins and finishing only some.
const MOST_LIVE_SESSIONS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub user: User,
    pub lockout: Lockout,
    /// When recent messages were asked for, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sends: Vec<Moment>,
    /// The live sessions, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sessions: Vec<Session>,
}

impl Record {
    pub fn new(user: User) -> Record {
        Record { user, lockout: Lockout::default(), sends: Vec::new(), sessions: Vec::new() }
    }

    pub fn session(&self, id: &RequestId) -> Option<&Session> {
        self.sessions.iter().find(|session| session.id == *id)
    }

    /// Whether the user may be sent a code, or offer one.
    pub fn check_standing(&self, now: Moment) -> Result<(), Refusal> {
        if !self.user.enabled {
            return Err(Refusal::new(ErrorCode::UserDisabled, "The user is disabled."));
        }
        self.lockout.check(now)
    }

    /// Counts one message against the user's allowance, if there is any left.
    pub fn spend_send(&mut self, policy: &Policy, now: Moment) -> Result<(), Refusal> {
        self.sends.retain(|&asked| asked + policy.send_window > now);
        if let Some(&blocking) = self.sends.iter().nth_back(policy.max_sends.saturating_sub(1)) {
            return Err(too_many("Too many codes have been sent to this user.")
                .retry_after(now.until(blocking + policy.send_window)));
        }
        self.sends.push(now);
        Ok(())
    }

    pub fn check_room(&self, policy: &Policy, now: Moment) -> Result<(), Refusal> {
        let live = || self.sessions.iter().filter(|session| session.is_live());
        if live().count() < MOST_LIVE_SESSIONS.max(policy.max_sends) {
            return Ok(());
        }
        let first_free = live().map(|session| session.expires).min().unwrap_or(now);
        Err(too_many("The user has too many unfinished logins.").retry_after(now.until(first_free)))
    }

    pub fn revoke_sessions(&mut self, now: Moment) {
        self.sessions.iter_mut().for_each(|session| session.end(Ending::Revoked, now));
    }
}

fn too_many(message: &str) -> Refusal {
    Refusal::new(ErrorCode::TooManyRequests, message)
}
