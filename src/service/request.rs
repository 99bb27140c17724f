//! Handling one request, exactly once however often it arrives.

use std::time::Duration;

use super::turns::Turn;
use super::{Fault, Service, follow_up, log, world};
use crate::domain::identity::{Serial, Spelling, UserKey};
use crate::domain::leg::Charge;
use crate::domain::machine::{self, Action, Command, Context, Halt, Outcome, Transition};
use crate::domain::record::Record;
use crate::domain::refusal::{ErrorCode, Refusal};
use crate::store::records::{Changes, RecordedOutcome, Snapshot};
use crate::store::results::Claim;
use crate::wire::decode::{Order, Subject, Submission};
use crate::wire::result::RequestResult;

/// Claims and outcomes outlast a result by this much, in case the result is written late.
const MARGIN: Duration = Duration::from_secs(300);

pub enum Answer {
    /// The request's first result.
    First(RequestResult),
    /// The id belongs to another request, whose result stands. This refusal is stored nowhere.
    Reused(RequestResult),
}

impl Service {
    /// Returns once the state, the jobs and the results are all written. Safe to repeat.
    ///
    /// `turn` is the request's place in its user's line, if it has one. It ends with the commit.
    pub async fn handle(
        &self,
        request: &Submission,
        turn: &mut Option<Turn>,
    ) -> Result<Answer, Fault> {
        if let Some(turn) = turn {
            turn.wait().await;
        }
        let holder = match &request.order {
            Ok(Order { subject: Subject::HolderOf(serial), .. }) => {
                self.store.serial_holder(serial).await?
            }
            _ => None,
        };
        let fingerprint = self.keys.fingerprint(&request.content);
        let ours = Claim::new(&fingerprint, fastrand::u32(..), holder.as_ref());
        let named = request.user_key();
        let read_ahead = async {
            let Some(user) = &named else { return Ok(None) };
            self.store.record_and_outcome(user, &request.id).await.map(Some)
        };
        let (claimed, read) = tokio::join!(
            self.store.claim(&request.id, &ours, self.result_ttl + MARGIN),
            read_ahead
        );
        let (claim, written) = claimed?;
        if claim.fingerprint() != fingerprint
            && !self.keys.recognises(claim.fingerprint(), &request.content)
        {
            let message =
                "This requestID belongs to a different request. Use a new one for every request.";
            let result = request.echo().refused(Refusal::new(ErrorCode::RequestIdReused, message));
            log::decision(request, &result);
            return Ok(Answer::Reused(result));
        }

        let result = match (&request.order, named.or_else(|| claim.holder())) {
            (Ok(order), Some(user)) => {
                let work = Work { service: self, request, order, user, claim };
                work.run(read?, written, turn).await?
            }
            (order, _) => {
                let refusal =
                    order.as_ref().err().cloned().unwrap_or_else(Refusal::unknown_authenticator);
                self.refuse(request, &claim, refusal).await?
            }
        };
        Ok(Answer::First(result))
    }

    /// Answers `internal_error`, unless the request turns out to have been decided already.
    pub async fn give_up(&self, request: &Submission) -> Result<Answer, Fault> {
        let refusal = Refusal::new(
            ErrorCode::InternalError,
            "The worker could not process this request. Its log says why.",
        );
        let mut request = request.clone();
        if let Ok(order) = &mut request.order {
            order.action = Action::Refuse(refusal.clone());
        }
        match self.handle(&request, &mut None).await {
            // The user's record is what cannot be read.
            Err(fault) if !fault.may_pass() => {
                self.handle(&Submission { order: Err(refusal), ..request }, &mut None).await
            }
            answer => answer,
        }
    }

    /// For a refusal that depends on no user's record.
    async fn refuse(
        &self,
        request: &Submission,
        claim: &Claim,
        refusal: Refusal,
    ) -> Result<RequestResult, Fault> {
        let result = request.echo().refused(refusal);
        self.store.write_result(&request.id, claim.as_str(), &result, self.result_ttl).await?;
        log::decision(request, &result);
        Ok(result)
    }
}

/// What has been reserved for a decision, or refused it.
#[derive(Default)]
struct Granted {
    serial: Option<Serial>,
    charge: Option<Charge>,
    refusal: Option<Refusal>,
}

/// A claimed request, on its way through one user's record.
struct Work<'a> {
    service: &'a Service,
    request: &'a Submission,
    order: &'a Order,
    user: UserKey,
    claim: Claim,
}

impl Work<'_> {
    async fn run(
        &self,
        mut read_ahead: Option<Snapshot<RecordedOutcome>>,
        written: Option<RequestResult>,
        turn: &mut Option<Turn>,
    ) -> Result<RequestResult, Fault> {
        let Work { service, request, user, claim, .. } = self;
        let mut granted = Granted::default();
        loop {
            let read = match read_ahead.take() {
                Some(read) => read,
                None => service.store.record_and_outcome(user, &request.id).await?,
            };
            if let Some(recorded) =
                read.other.as_ref().filter(|recorded| recorded.claim == claim.as_str())
            {
                *turn = None;
                return self.repeat(recorded).await;
            }
            if let Some(result) = written {
                return Ok(result.without_code());
            }
            let Some(mut command) = self.command(read.record.as_ref()) else {
                return service.refuse(request, claim, Refusal::unknown_authenticator()).await;
            };
            if let Some(refusal) = &granted.refusal {
                command.action = Action::Refuse(refusal.clone());
            }
            let policy = service.policies.of(&command.user.domain);
            let context = Context {
                policy,
                is_routed: &|leg| service.routes.carry(leg),
                keys: &service.keys,
                claim: claim.as_str(),
                now: world::now(),
                draw: world::draw()?,
                spare_serial: granted.serial.as_ref(),
                admitted: granted.charge.as_ref(),
            };
            match machine::decide(read.record.as_ref(), &command, &context) {
                Ok(transition) => {
                    if let Some(result) =
                        self.conclude(&read, &command, &transition, &granted, turn).await?
                    {
                        return Ok(result);
                    }
                }
                Err(halt) => {
                    self.provide(halt, &mut granted).await?;
                    read_ahead = Some(read);
                }
            }
        }
    }

    /// Gets what the state machine has stopped for.
    async fn provide(&self, halt: Halt, granted: &mut Granted) -> Result<(), Fault> {
        match halt {
            Halt::NeedsSerial => {
                granted.serial = self.reserve_serial().await?;
                granted.refusal = granted
                    .serial
                    .is_none()
                    .then(|| Refusal::assignment("The authenticator is assigned already."));
            }
            Halt::NeedsVetting(charge, deadline) => {
                // The user's destination has changed since the guard was asked.
                if let Some(stale) = granted.charge.take() {
                    self.service.refund(&stale).await?;
                }
                match self.service.vet(&charge, deadline, self.order.bulk).await? {
                    Ok(charge) => granted.charge = Some(charge),
                    Err(refusal) => granted.refusal = Some(refusal),
                }
            }
            Halt::Seal(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// `None` if the request asks for a serial number that someone else has.
    async fn reserve_serial(&self) -> Result<Option<Serial>, Fault> {
        let (store, claim) = (&self.service.store, self.claim.nonce());
        Ok(match &self.order.action {
            Action::Assign(Some(wanted)) => {
                store.reserve_serial(wanted, &self.user, claim).await?.then(|| wanted.clone())
            }
            _ => Some(store.new_serial(&self.user, claim).await?),
        })
    }

    /// Gives back what the decision did not use, and a serial that the user no longer holds. It is
    /// never repeated, since by then the user may hold that serial again. A failure only keeps one
    /// number out of an endless pool, or one message off an allowance.
    async fn release(
        &self,
        read: &Snapshot<RecordedOutcome>,
        transition: &Transition<Outcome>,
        granted: &Granted,
    ) {
        if let (Some(charge), Outcome::Refused(_)) = (&granted.charge, &transition.outcome) {
            let _ = self.service.refund(charge).await;
        }
        let [before, after] =
            [&read.record, &transition.record].map(|record| record.as_ref()?.user.serial());
        for serial in [before, granted.serial.as_ref()]
            .into_iter()
            .flatten()
            .filter(|&serial| Some(serial) != after)
        {
            let _ = self.service.store.release_serial(serial, &self.user).await;
        }
    }

    /// `None` if a serial number's holder is gone.
    fn command(&self, record: Option<&Record>) -> Option<Command> {
        let (user, spelling) = match &self.order.subject {
            Subject::User(name) => (name, self.request.spelling.clone()),
            Subject::HolderOf(serial) => {
                (&record.filter(|record| record.user.serial() == Some(serial))?.user.name, None)
            }
        };
        Some(Command {
            id: self.request.id.clone(),
            spelling: spelling.unwrap_or_else(|| Spelling::from(user)),
            user: user.clone(),
            session_id: self.request.session_id.clone(),
            not_after: self.order.deadline.resolve(self.service.policies.of(&user.domain).validity),
            bulk: self.order.bulk,
            action: self.order.action.clone(),
        })
    }

    /// Commits a decision and then reveals it. `None` if another worker committed first.
    async fn conclude(
        &self,
        read: &Snapshot<RecordedOutcome>,
        command: &Command,
        transition: &Transition<Outcome>,
        granted: &Granted,
        turn: &mut Option<Turn>,
    ) -> Result<Option<RequestResult>, Fault> {
        let Work { service, request, user, claim, .. } = self;
        let Transition { record, changed, outcome } = transition;
        let echo = RequestResult::echo(
            &request.id,
            request.kind,
            Some(&command.spelling),
            request.session_id.as_ref(),
        );
        let recorded = RecordedOutcome {
            claim: claim.as_str().to_owned(),
            result: echo.decided(outcome),
            sessions: changed.iter().map(|session| session.id.clone()).collect(),
        };
        let result_life = match outcome {
            Outcome::Opened(session) => service.result_life(session),
            _ => service.result_ttl,
        };
        let timers = follow_up::safety_timers(user, changed);
        let changes = Changes {
            record: record.as_ref(),
            sessions: changed,
            ended_life: service.ended_life(),
            outcome: Some((&recorded, result_life + MARGIN)),
            timers: &timers,
        };
        if !service.store.commit(read, changes).await? {
            return Ok(None);
        }
        *turn = None;
        log::decision(request, &recorded.result);
        log::endings(read.record.as_ref(), changed);
        self.release(read, transition, granted).await;
        // Sessions first: whoever sees a validation accepted may look at its login next.
        service.follow_up_all(changed, &timers).await?;
        self.write_own_result(&recorded).await?;
        Ok(Some(recorded.result))
    }

    /// Finishes whatever an earlier handling of this request may have left undone.
    async fn repeat(&self, recorded: &RecordedOutcome) -> Result<RequestResult, Fault> {
        for id in &recorded.sessions {
            let read = self.service.store.record_and_ended(&self.user, id).await?;
            let live = read.record.as_ref().and_then(|record| record.session(id));
            if let Some(session) = live.or(read.other.as_ref()) {
                self.service.follow_up(&self.user, session).await?;
            }
        }
        self.write_own_result(recorded).await?;
        tracing::info!(requestID = %self.request.id, "repeated the recorded outcome");
        Ok(recorded.result.clone())
    }

    async fn write_own_result(&self, recorded: &RecordedOutcome) -> Result<(), Fault> {
        let Work { service, request, .. } = self;
        // A login's result is its session's, which the follow-ups write.
        if !recorded.sessions.contains(&request.id) {
            service
                .store
                .write_result(&request.id, &recorded.claim, &recorded.result, service.result_ttl)
                .await?;
        }
        Ok(())
    }
}
