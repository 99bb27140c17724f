//! Serial numbers, and who holds each.
//!
//! A serial's key is written before the user's record, in another slot. So it is only a pointer:
//! the record has the last word on who holds an authenticator.

use deadpool_redis::redis::{self, Cmd};

use super::{Store, StoreError};
use crate::domain::identity::{Serial, UserKey};

impl Store {
    /// Reserves an unused serial number for `user`.
    pub async fn new_serial(&self, user: &UserKey) -> Result<Serial, StoreError> {
        loop {
            let number =
                self.link.query(redis::cmd("INCR").arg(self.keys.serial_counter())).await?;
            let serial = Serial::nth(number);
            if self.link.query(&Cmd::set_nx(self.keys.serial(&serial), user.as_str())).await? {
                return Ok(serial);
            }
        }
    }

    pub async fn serial_holder(&self, serial: &Serial) -> Result<Option<UserKey>, StoreError> {
        let holder: Option<String> = self.link.query(&Cmd::get(self.keys.serial(serial))).await?;
        Ok(holder.and_then(|user| user.try_into().ok()))
    }
}
