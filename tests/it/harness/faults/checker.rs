//! Checks a history against the rules. It knows only what clients and the gateway saw.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::{Duration, SystemTime};

use votp::{ErrorCode, RequestResult, RequestType, SessionStatus};

use crate::harness::code_in;
use crate::harness::gateway::Sms;

pub const MAX_ATTEMPTS: usize = 5;
/// A send that was rightly begun can take this long to arrive.
const IN_FLIGHT: Duration = Duration::from_secs(3);

/// A request that the broker confirmed.
pub struct Exchange {
    pub guess: Option<String>,
    /// When it was first published.
    pub sent: SystemTime,
    /// `None` if none appeared in time.
    pub result: Option<RequestResult>,
}

/// One login, and every request about it.
pub struct Story {
    pub id: String,
    /// Its code lives so briefly that an outage may rightly keep it from being sent.
    pub is_brief: bool,
    pub exchanges: Vec<Exchange>,
    pub ending: Option<RequestResult>,
}

#[derive(Default)]
pub struct Verdict {
    pub violations: Vec<String>,
    pub logins: usize,
    pub accepted: usize,
    pub requests: usize,
    pub messages: usize,
    /// Messages that the gateway took more than once.
    pub duplicates: usize,
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Verdict { violations, logins, accepted, requests, messages, duplicates } = self;
        write!(
            f,
            "{logins} logins, {accepted} accepted, {requests} requests, {messages} messages, {duplicates} of them duplicates, {} violations",
            violations.len()
        )
    }
}

impl Verdict {
    pub fn assert_clean(&self) {
        let first = &self.violations[..self.violations.len().min(20)];
        assert!(first.is_empty(), "{self}:\n{}", first.join("\n"));
        assert!(self.accepted > 0, "nobody logged in");
    }
}

/// During a `pause`, a worker was stopped, perhaps with a message half sent.
pub fn check(stories: &[Story], messages: &[Sms], pauses: &[Range<SystemTime>]) -> Verdict {
    let mut by_login = HashMap::<&str, Vec<&Sms>>::new();
    for sms in messages {
        by_login.entry(sms.id.split('.').next().unwrap()).or_default().push(sms);
    }
    let taken: Vec<&str> =
        messages.iter().filter(|sms| sms.taken).map(|sms| sms.id.as_str()).collect();
    let mut verdict = Verdict {
        logins: stories.len(),
        messages: taken.len(),
        duplicates: taken.len() - taken.iter().collect::<HashSet<_>>().len(),
        ..Verdict::default()
    };
    for story in stories {
        let messages = by_login.remove(story.id.as_str()).unwrap_or_default();
        verdict.violations.extend(
            faults_of(story, &messages, pauses).map(|fault| format!("{}: {fault}", story.id)),
        );
        verdict.requests += story.exchanges.len();
        verdict.accepted +=
            story.exchanges.iter().filter(|exchange| exchange.is_accepted()).count();
    }
    verdict
}

impl Exchange {
    pub fn is_accepted(&self) -> bool {
        self.result.iter().any(RequestResult::is_accepted_validation)
    }

    fn was_refused(&self, code: ErrorCode) -> bool {
        self.result
            .iter()
            .any(|result| result.error.as_ref().is_some_and(|error| error.code == code))
    }
}

fn faults_of(
    story: &Story,
    messages: &[&Sms],
    pauses: &[Range<SystemTime>],
) -> impl Iterator<Item = &'static str> {
    let Story { exchanges, ending, is_brief, .. } = story;
    let any = |is: &dyn Fn(&Exchange) -> bool| exchanges.iter().any(is);
    let codes: HashSet<String> = messages.iter().map(|sms| code_in(&sms.text)).collect();
    let is_right =
        |exchange: &Exchange| exchange.guess.as_ref().is_some_and(|guess| codes.contains(guess));
    let acceptances = exchanges.iter().filter(|exchange| exchange.is_accepted()).count();
    let compared = acceptances
        + exchanges.iter().filter(|exchange| exchange.was_refused(ErrorCode::WrongCode)).count();
    let status = ending.as_ref().and_then(|ending| ending.session_status);
    let deadline = ending.as_ref().and_then(|ending| ending.expires_at).map(SystemTime::from);
    let steps = ending.iter().flat_map(|ending| &ending.timeline);
    let end = steps
        .filter(|step| {
            ["accepted", "out_of_guesses", "cancelled", "undeliverable"]
                .contains(&step.event.as_str())
        })
        .map(|step| SystemTime::from(step.at))
        .chain(deadline)
        .min();
    let is_dead = |sms: &&Sms| {
        let excused = |end| {
            pauses
                .iter()
                .any(|pause| pause.start < end + IN_FLIGHT && sms.at < pause.end + IN_FLIGHT)
        };
        end.is_some_and(|end| sms.at > end + IN_FLIGHT && !excused(end))
    };
    let steps_of = |event| {
        ending.iter().flat_map(|ending| &ending.timeline).filter(|step| step.event == event).count()
    };
    let taken: Vec<&str> =
        messages.iter().filter(|sms| sms.taken).map(|sms| sms.id.as_str()).collect();
    let repeats = taken.len() - taken.iter().collect::<HashSet<_>>().len();
    let was_cancelled = any(&|exchange| {
        exchange.result.as_ref().is_some_and(|result| {
            result.request_type == Some(RequestType::Cancel) && result.error.is_none()
        })
    });
    let may_fail = *is_brief || was_cancelled || compared >= MAX_ATTEMPTS;
    [
        (any(&|exchange| exchange.result.is_none()), "a confirmed request has no result"),
        (
            any(&|exchange| exchange.was_refused(ErrorCode::InternalError)),
            "the worker gave up on a request",
        ),
        (status.is_none_or(|status| status == SessionStatus::Pending), "the login did not end"),
        (!is_brief && !messages.iter().any(|sms| sms.taken), "no message was sent"),
        (!may_fail && acceptances == 0, "the user could not log in"),
        (was_cancelled && acceptances > 0, "a cancelled code was accepted"),
        (
            repeats > steps_of("send_unconfirmed"),
            "a message was repeated though its outcome was known",
        ),
        (codes.len() > 1, "its messages hold different codes"),
        (messages.iter().any(is_dead), "a dead code was sent"),
        (acceptances > 1, "the code was accepted twice"),
        (
            (acceptances > 0) != (status == Some(SessionStatus::Accepted)),
            "the login and its validations disagree",
        ),
        (
            any(&|exchange| exchange.is_accepted() && !is_right(exchange)),
            "a wrong code was accepted",
        ),
        (
            any(&|exchange| exchange.was_refused(ErrorCode::WrongCode) && is_right(exchange)),
            "the right code was called wrong",
        ),
        (
            any(&|exchange| {
                exchange.is_accepted() && deadline.is_none_or(|deadline| exchange.sent > deadline)
            }),
            "the code was accepted late",
        ),
        (compared > MAX_ATTEMPTS, "more guesses were compared than the cap allows"),
        (
            steps_of("wrong_code") != compared - acceptances,
            "a wrong guess was not counted exactly once",
        ),
    ]
    .into_iter()
    .filter_map(|(is_broken, rule)| is_broken.then_some(rule))
}
