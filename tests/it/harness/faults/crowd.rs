//! People who log in, mistype, replay, resend, cancel and come too late.

use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::sleep;
use votp::{Client, Request, RequestResult, SessionStatus};

use super::checker::{self, Exchange, MAX_ATTEMPTS, Story, Verdict};
use crate::harness::{TestApp, gateway, wrong};

/// What a crowd needs of the configuration.
pub const SETTINGS: &str = "
    guard.pumping = 'watch'
    providers.main.timeout = '2s'
    policy = { recipients = 'request', validity = '3m', resend_after = '0s' }
    domains.brief.validity = '2s'
    result_ttl = '30m'
";

#[derive(Clone, Copy, PartialEq)]
pub enum Habit {
    Careful,
    /// Sends the right code in three requests at once, and replays the first.
    Racing,
    /// More wrong guesses at once than the cap allows, with the right one among them.
    Guessing,
    /// One wrong guess, which is replayed, and then the right one.
    Mistyping,
    Resending,
    Cancelling,
    Late,
}

#[derive(Clone)]
pub struct Crowd {
    client: Client,
    phones: gateway::Shared,
    patience: Duration,
}

impl Crowd {
    /// It reaches the services as the configuration says at this moment.
    pub fn new(app: &TestApp, patience: Duration) -> Crowd {
        let client =
            Client::from_config_file(app.path("votp.toml")).unwrap().with_timeout(patience);
        Crowd { client, phones: app.gateway.shared.clone(), patience }
    }

    /// Each of `people` begins in turn, evenly over `span`.
    pub fn arrive(
        &self,
        people: Range<usize>,
        span: Duration,
        seed: u64,
    ) -> JoinHandle<Vec<Story>> {
        let (crowd, mut random) = (self.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            let (mut stories, started) = (JoinSet::new(), tokio::time::Instant::now());
            for (index, nth) in people.clone().enumerate() {
                tokio::time::sleep_until(started + span * index as u32 / people.len() as u32).await;
                let habit = match random.u8(..20) {
                    0..2 => Habit::Racing,
                    2 => Habit::Guessing,
                    3..5 => Habit::Resending,
                    5 => Habit::Cancelling,
                    6 => Habit::Late,
                    7 => Habit::Mistyping,
                    _ => Habit::Careful,
                };
                let crowd = crowd.clone();
                stories.spawn(async move { crowd.live(nth, habit).await });
            }
            stories.join_all().await
        })
    }

    /// Every id and the user's name hold `person{nth}-`.
    pub async fn live(&self, nth: usize, habit: Habit) -> Story {
        let (id, is_brief) = (format!("person{nth}-login"), habit == Habit::Late);
        let (user, domain) = (format!("person{nth}-"), if is_brief { "brief" } else { "master" });
        let named =
            |request: Request, name: &str| request.domain(domain).with_id(format!("{user}{name}"));
        // Guesses 0 and 100 are replayed.
        let guess = |code: &str, index: usize| {
            let request = Request::validate(&user, code).login_request_id(&id);
            self.exchange(
                named(request, &format!("guess{index}")),
                Some(code.to_owned()),
                habit != Habit::Careful && index.is_multiple_of(100),
            )
        };
        let login = Request::login(&user).mobile_phone_number(format!("+44740{nth:07}"));
        let mut exchanges = vec![self.exchange(named(login, "login"), None, false).await];
        let deadline =
            exchanges[0].result.as_ref().and_then(|result| result.expires_at).map(SystemTime::from);
        if let Some(code) = self.read_phone(&id, deadline).await {
            match habit {
                Habit::Resending => exchanges.push(
                    self.exchange(named(Request::resend(&user, &id), "resend"), None, false).await,
                ),
                Habit::Cancelling => exchanges.push(
                    self.exchange(named(Request::cancel(&user, &id), "cancel"), None, false).await,
                ),
                Habit::Mistyping => exchanges.push(guess(&wrong(&code, 0), 100).await),
                Habit::Late => {
                    sleep(
                        deadline.unwrap().duration_since(SystemTime::now()).unwrap_or_default()
                            + Duration::from_millis(2),
                    )
                    .await
                }
                _ => {}
            }
            let guesses =
                match habit {
                    Habit::Racing => vec![code; 3],
                    Habit::Guessing => (0..MAX_ATTEMPTS + 3)
                        .map(|index| {
                            if index == nth % 8 { code.clone() } else { wrong(&code, index as u64) }
                        })
                        .collect(),
                    _ => vec![code],
                };
            exchanges.extend(
                join_all(guesses.iter().enumerate().map(|(index, code)| guess(code, index))).await,
            );
        }
        let has_ended =
            |result: &RequestResult| result.session_status != Some(SessionStatus::Pending);
        let ending = self.client.wait(&id, has_ended).await.ok();
        Story { id, is_brief, exchanges, ending }
    }

    async fn read_phone(&self, id: &str, deadline: Option<SystemTime>) -> Option<String> {
        let limit = deadline?.min(SystemTime::now() + self.patience);
        while self.phones.code(id).is_none() && SystemTime::now() < limit {
            sleep(Duration::from_millis(25)).await;
        }
        self.phones.code(id)
    }

    pub async fn exchange(
        &self,
        request: Request,
        guess: Option<String>,
        replay: bool,
    ) -> Exchange {
        let mut exchange = Exchange { guess, sent: SystemTime::now(), result: None };
        for _ in 0..1 + usize::from(replay) {
            let started = Instant::now();
            while let Err(error) = self.client.send(&request).await {
                assert!(started.elapsed() < self.patience, "{error}");
                sleep(Duration::from_millis(200)).await;
            }
            exchange.result = self.client.wait(request.id(), |_| true).await.ok();
        }
        exchange
    }
}

impl TestApp {
    pub fn judge(&self, stories: &[Story]) -> Verdict {
        checker::check(stories, &self.gateway.received(), &[])
    }
}
