//! Which providers carry each channel, and in what order.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::providers::{Gateway, ProviderSettings};
use crate::domain::method::Channel;
use crate::domain::setting::list;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteSettings {
    #[serde(deserialize_with = "list")]
    pub sms: Vec<String>,
    #[serde(deserialize_with = "list")]
    pub email: Vec<String>,
}

pub struct Routes {
    routes: Vec<(Channel, Vec<Arc<Gateway>>)>,
}

impl Routes {
    pub fn new(
        providers: &BTreeMap<String, ProviderSettings>,
        routes: &RouteSettings,
    ) -> Result<Routes, String> {
        let mut gateways = BTreeMap::new();
        for (name, settings) in providers {
            let gateway = Gateway::new(name, settings)
                .map_err(|cause| format!("providers.{name}.{cause}"))?;
            gateways.insert(name, Arc::new(gateway));
        }
        let resolve = |channel: Channel, names: &[String]| {
            let key = channel.as_str();
            let route = names.iter().map(|name| match gateways.get(name) {
                Some(gateway) if gateway.carries(channel) => Ok(gateway.clone()),
                Some(_) => {
                    Err(format!("routes.{key} names {name:?}, whose kind cannot send {key}"))
                }
                None => {
                    Err(format!("routes.{key} names {name:?}, but there is no [providers.{name}]"))
                }
            });
            Ok::<_, String>((channel, route.collect::<Result<_, _>>()?))
        };
        Ok(Routes {
            routes: vec![
                resolve(Channel::Sms, &routes.sms)?,
                resolve(Channel::Email, &routes.email)?,
            ],
        })
    }

    pub fn of(&self, channel: Channel) -> &[Arc<Gateway>] {
        self.routes.iter().find(|(routed, _)| *routed == channel).map_or(&[], |(_, route)| route)
    }

    /// The channels that have at least one provider.
    pub fn channels(&self) -> Vec<Channel> {
        Channel::ALL.into_iter().filter(|&channel| !self.of(channel).is_empty()).collect()
    }
}
