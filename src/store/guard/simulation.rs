//! Seeded traffic against the real script on a real Redis, with time passed in as an argument.
//!
//! `cargo test --lib simulation -- --nocapture` prints the figures that the docs give.

use std::collections::BTreeMap;

use super::*;
use crate::dev::servers::process::Scratch;
use crate::dev::servers::redis::Redis;
use crate::domain::destination::Destinations;
use crate::domain::method::Channel;
use crate::store::RedisSettings;

const MINUTE: i64 = 60_000;
const START: i64 = 1_800_000_000_000;
const ATTACK_MESSAGES: i64 = 10_000;
const ATTACK_STARTS: i64 = 30 * MINUTE;
const HONEST_PREFIXES: u64 = 30;

struct Attack {
    name: &'static str,
    /// Numbers are these digits, filled up at random to twelve. `bb` counts up through the blocks.
    prefixes: &'static [&'static str],
    minutes: i64,
}

#[derive(Default)]
struct Tally {
    honest: u32,
    honest_refused: u32,
    attack_stopped: u32,
}

/// A code to ask for, and how long after it is entered, if ever.
struct Visit {
    number: String,
    typing: Option<i64>,
    honest: bool,
}

/// 75 minutes at one login every two seconds, ten times that from minute 40 to minute 50.
/// Half come from numbers seen before. A tenth never enter their code. The others take 10 to 50
/// seconds, and during the spike 50 to 70.
fn honest_visits(random: &mut fastrand::Rng) -> Vec<(i64, Visit)> {
    let (mut visits, mut at): (Vec<(i64, Visit)>, i64) = (Vec::new(), 0);
    while at < 75 * MINUTE {
        let spiking = (40 * MINUTE..50 * MINUTE).contains(&at);
        let number = match random.usize(..visits.len().max(1)) {
            earlier if !spiking && random.bool() && earlier < visits.len() => {
                visits[earlier].1.number.clone()
            }
            // Some prefixes are far busier than others.
            _ => format!(
                "4474{:02}{:06}",
                random.u64(..HONEST_PREFIXES).min(random.u64(..HONEST_PREFIXES)),
                random.u32(..1_000_000)
            ),
        };
        let typing = (random.u8(..10) > 0)
            .then(|| random.i64(if spiking { 50_000..70_000 } else { 10_000..50_000 }));
        visits.push((at, Visit { number, typing, honest: true }));
        at += random.i64(1..if spiking { 400 } else { 4000 });
    }
    visits
}

async fn run(store: &Store, attack: &Attack) -> Tally {
    let mut random = fastrand::Rng::with_seed(1);
    let mut visits = honest_visits(&mut random);
    for nth in 0..ATTACK_MESSAGES {
        let mut number = random
            .choice(attack.prefixes)
            .unwrap()
            .replace("bb", &format!("{:02}", nth / 240 % 100));
        number.extend((number.len()..12).map(|_| random.digit(10)));
        let at = ATTACK_STARTS + nth * attack.minutes * MINUTE / ATTACK_MESSAGES;
        visits.push((at, Visit { number, typing: None, honest: false }));
    }
    visits.sort_by_key(|(at, _)| *at);

    let (mut tally, mut typing) = (Tally::default(), BTreeMap::new());
    for (nth, (at, visit)) in visits.into_iter().enumerate() {
        while let Some(due) = typing.first_entry().filter(
            |due: &std::collections::btree_map::OccupiedEntry<(i64, usize), _>| due.key().0 <= at,
        ) {
            let ((entered, _), charge) = due.remove_entry();
            store.count_entered(&charge, Moment(START + entered)).await.unwrap();
        }
        let destinations: Destinations =
            serde_json::from_value(serde_json::json!({"phone": format!("+{}", visit.number)}))
                .unwrap();
        let (charge, now) =
            (Charge::of(nth.to_string(), &destinations, Channel::Sms).unwrap(), Moment(START + at));
        let admission = store
            .admit(&charge, GuardSettings::default(), now + Duration::from_secs(300), now)
            .await
            .unwrap();
        tally.honest += u32::from(visit.honest);
        match admission {
            Admission::Stopped { .. } if visit.honest => tally.honest_refused += 1,
            Admission::Stopped { .. } => tally.attack_stopped += 1,
            Admission::Admitted { .. } => {
                store.count_sent(&charge, now).await.unwrap();
                typing.extend(visit.typing.map(|delay| ((at + delay, nth), charge)));
            }
        }
    }
    tally
}

#[tokio::test]
async fn attacks_are_stopped_and_honest_users_are_not() {
    let scratch = Scratch::new().unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let mut redis = Redis::start(scratch.path(), port, &[]).unwrap();
    for _ in 0..600 {
        if !redis.is_ready().unwrap() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
    let attacks = [
        Attack {
            name: "3 blocks abroad, in 1 minute",
            prefixes: &["99890123", "25261555", "88017000"],
            minutes: 1,
        },
        Attack {
            name: "5 blocks abroad, in 45 minutes",
            prefixes: &["99890123", "25261555", "88017000", "93700123", "96477001"],
            minutes: 45,
        },
        Attack {
            name: "4 whole prefixes abroad, in 10 minutes",
            prefixes: &["998901", "252615", "880170", "937001"],
            minutes: 10,
        },
        Attack {
            name: "4 prefixes abroad, block by block, in 10 minutes",
            prefixes: &["998901bb", "252615bb", "880170bb", "937001bb"],
            minutes: 10,
        },
        Attack {
            name: "3 blocks among the honest users, in 20 minutes",
            prefixes: &["44740012", "44740534", "44742056"],
            minutes: 20,
        },
    ];
    let outcomes = attacks.iter().enumerate().map(async |(nth, attack)| {
        let store = Store::new(&RedisSettings::at(&redis.url()), &format!("run{nth}")).unwrap();
        (attack.name, run(&store, attack).await)
    });
    let outcomes = futures_util::future::join_all(outcomes).await;
    for (name, Tally { honest, honest_refused, attack_stopped }) in &outcomes {
        println!(
            "{name}: {attack_stopped} of {ATTACK_MESSAGES} stopped; {honest_refused} of {honest} honest refused"
        );
    }
    assert!(outcomes.iter().all(
        |(_, tally)| tally.attack_stopped >= 9500 && tally.honest_refused * 200 < tally.honest
    ));
}
