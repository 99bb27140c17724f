//! Paging through a listing.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::http::input::Bounded;

#[derive(Clone, Copy, Deserialize, JsonSchema)]
pub struct Window {
    /// How many matches to skip.
    offset: Option<Bounded<0, 2_147_483_647>>,
    /// How many to return; 20 when absent.
    limit: Option<Bounded<1, 100>>,
}

impl Window {
    pub fn offset(self) -> usize {
        self.offset.map_or(0, |offset| offset.0 as usize)
    }

    pub fn limit(self) -> usize {
        self.limit.map_or(20, |limit| limit.0 as usize)
    }

    pub fn page(self, count: usize, total: usize) -> Page {
        Page { offset: self.offset(), limit: self.limit(), count, total }
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Page {
    offset: usize,
    limit: usize,
    /// How many are on this page.
    count: usize,
    /// How many match.
    total: usize,
}
