//! The wording of messages. Templates are compiled in, and parsed once.

use std::time::Duration;

use minijinja::{Environment, UndefinedBehavior, context};

use crate::domain::code::Code;
use crate::domain::method::Channel;

/// HTML escaping follows from the name's ending.
const BUILT_IN: [(&str, &str); 4] = [
    ("sms.txt", include_str!("templates/sms.txt")),
    ("subject.txt", include_str!("templates/subject.txt")),
    ("email.txt", include_str!("templates/email.txt")),
    ("email.html", include_str!("templates/email.html")),
];

/// What a template may mention.
pub struct Facts<'a> {
    pub code: &'a Code,
    pub life: Duration,
    pub name: Option<&'a str>,
    pub app_name: Option<&'a str>,
}

/// A finished message. It holds the code, so it is not `Debug`.
#[derive(Default)]
pub struct Content {
    pub text: String,
    pub subject: String,
    pub html: String,
}

pub struct Templates {
    environment: Environment<'static>,
}

impl Templates {
    pub fn new() -> Result<Templates, String> {
        let mut environment = Environment::new();
        environment.set_undefined_behavior(UndefinedBehavior::Strict);
        for (name, source) in BUILT_IN {
            environment.add_template(name, source).map_err(|error| error.to_string())?;
        }
        Ok(Templates { environment })
    }

    pub fn render(&self, channel: Channel, facts: &Facts) -> Result<Content, minijinja::Error> {
        let minutes = ((facts.life.as_secs() + 30) / 60).max(1);
        let values = context! { code => facts.code.expose(), minutes, name => facts.name, app_name => facts.app_name };
        let render = |name| self.environment.get_template(name)?.render(values.clone());
        Ok(match channel {
            Channel::Email => Content {
                text: render("email.txt")?,
                subject: render("subject.txt")?,
                html: render("email.html")?,
            },
            _ => Content { text: render("sms.txt")?, ..Content::default() },
        })
    }
}
