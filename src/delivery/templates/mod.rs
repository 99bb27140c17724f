//! The wording of messages: built-in phrases in each language, and the operator's own templates.

mod folder;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use minijinja::{AutoEscape, Environment, UndefinedBehavior, Value, context};
use serde::Deserialize;
use unicode_normalization::UnicodeNormalization;

use super::segments;
use crate::domain::code::Code;
use crate::domain::method::Channel;
use crate::domain::policy::{Policies, Policy};

const FILES: [&str; 5] = ["sms.txt", "voice.txt", "subject.txt", "email.txt", "email.html"];
const LAST_RESORT: &str = "en";
/// Bounds the work of a template that loops.
const FUEL: u64 = 100_000;

#[derive(Deserialize)]
struct Language {
    /// What a speech synthesiser calls it.
    speech: String,
    direction: String,
    /// Each phrase is a template too.
    words: BTreeMap<String, String>,
}

/// What a template may mention.
pub struct Facts<'a> {
    pub code: &'a Code,
    pub life: Duration,
    pub name: Option<&'a str>,
    /// The request's and the user's, which come before the policy's.
    pub locales: [Option<&'a str>; 2],
    pub policy: &'a Policy,
}

/// A finished message. It holds the code, so it is not `Debug`.
#[derive(Default)]
pub struct Content {
    pub text: String,
    pub subject: String,
    pub html: String,
    /// The language to read `text` aloud in.
    pub speech: String,
}

pub struct Templates {
    environment: Environment<'static>,
    languages: BTreeMap<String, Language>,
    /// The locales that each folder has templates for.
    folders: BTreeMap<String, BTreeSet<String>>,
}

impl Templates {
    /// Tries every template of the operator's, so that none can first fail on a user.
    pub fn new(policies: &Policies) -> Result<Templates, String> {
        let languages: BTreeMap<String, Language> =
            serde_json::from_str(include_str!("languages.json"))
                .map_err(|error| error.to_string())?;
        let mut environment = Environment::new();
        environment.set_undefined_behavior(UndefinedBehavior::Strict);
        environment.set_fuel(Some(FUEL));
        environment.set_auto_escape_callback(|name| {
            if name.ends_with(".html") { AutoEscape::Html } else { AutoEscape::None }
        });
        let layouts =
            [("email.txt", include_str!("email.txt")), ("email.html", include_str!("email.html"))];
        let mut sources: Vec<(String, String)> =
            layouts.map(|(name, source)| (name.to_owned(), source.to_owned())).into();
        for (tag, language) in &languages {
            sources.extend(
                language
                    .words
                    .iter()
                    .map(|(phrase, source)| (format!("{tag}:{phrase}"), source.clone())),
            );
        }
        let mut folders = BTreeMap::<String, BTreeSet<String>>::new();
        for path in policies.all().filter_map(|(_, policy)| policy.templates.as_ref()) {
            for (locale, file, source) in
                folder::read(Path::new(path)).map_err(|cause| format!("templates: {cause}"))?
            {
                sources.push((own_name(path, &locale, file), source));
                folders.entry(path.clone()).or_default().insert(locale);
            }
        }
        for (name, source) in sources {
            environment
                .add_template_owned(name, source)
                .map_err(|error| format!("templates: {error}"))?;
        }
        let templates = Templates { environment, languages, folders };
        for (_, policy) in policies.all().filter(|(_, policy)| policy.templates.is_some()) {
            for locale in templates.locales(policy) {
                templates
                    .try_out(policy, &locale)
                    .map_err(|cause| format!("templates: {cause}"))?;
            }
        }
        Ok(templates)
    }

    /// Every locale that `policy` has words for.
    pub fn locales(&self, policy: &Policy) -> BTreeSet<String> {
        let own =
            self.own_locales(policy).into_iter().flatten().filter(|locale| !locale.is_empty());
        self.languages.keys().chain(own).cloned().collect()
    }

    /// The message that a user without a name would get, for a code of the right length.
    pub fn sample(
        &self,
        channel: Channel,
        policy: &Policy,
        locale: &str,
    ) -> Result<Content, minijinja::Error> {
        let code = Code::sample(policy.code_length);
        self.render(
            channel,
            &Facts {
                code: &code,
                life: policy.validity,
                name: None,
                locales: [Some(locale), None],
                policy,
            },
        )
    }

    pub fn render(&self, channel: Channel, facts: &Facts) -> Result<Content, minijinja::Error> {
        let draft = Draft::new(self, facts);
        let speech = draft.language.map(|language| language.speech.clone()).unwrap_or_default();
        let code = facts.code.expose();
        Ok(match channel {
            Channel::Email => {
                let words = draft.words(
                    code,
                    &["subject", "greeting", "intro", "expiry", "warning", "ignore"],
                )?;
                let subject = draft
                    .own("subject.txt", code)
                    .unwrap_or_else(|| draft.phrase("subject", code, true))?;
                let part = |file| {
                    let values = || context! { words => words.clone(), ..draft.values(code, true) };
                    draft
                        .own(file, code)
                        .unwrap_or_else(|| self.environment.get_template(file)?.render(values()))
                };
                // A line break in a subject would start another header.
                let subject = subject.split_whitespace().collect::<Vec<_>>().join(" ");
                Content { subject, text: part("email.txt")?, html: part("email.html")?, speech }
            }
            Channel::Voice => {
                let digits = spelled(code);
                let text = draft
                    .own("voice.txt", &digits)
                    .unwrap_or_else(|| draft.phrase("code_is", &digits, true))?;
                Content { text, speech: draft.own_speech().unwrap_or(speech), ..Content::default() }
            }
            Channel::Sms | Channel::Custom => {
                // An accent that is stored apart from its letter would cost the whole SMS its encoding.
                Content {
                    text: draft
                        .sms()
                        .map(|text| if text.is_ascii() { text } else { text.nfc().collect() })?,
                    speech,
                    ..Content::default()
                }
            }
        })
    }

    fn own_locales(&self, policy: &Policy) -> Option<&BTreeSet<String>> {
        self.folders.get(policy.templates.as_ref()?)
    }

    fn try_out(&self, policy: &Policy, locale: &str) -> Result<(), String> {
        let code = Code::sample(policy.code_length);
        for name in [None, Some("Ada")] {
            let facts = Facts {
                code: &code,
                life: policy.validity,
                name,
                locales: [Some(locale), None],
                policy,
            };
            let draft = Draft::new(self, &facts);
            for file in FILES {
                let Some(text) = draft
                    .own(file, code.expose())
                    .transpose()
                    .map_err(|error| error.to_string())?
                else {
                    continue;
                };
                // Subjects show on locked screens and in mail logs.
                match (file == "subject.txt", text.contains(code.expose())) {
                    (true, true) => {
                        return Err(format!("{file} for {locale} must not hold the code"));
                    }
                    (false, false) => {
                        return Err(format!("{file} for {locale} lacks {{{{ code }}}}"));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

/// One message in the making, once its locale is chosen.
struct Draft<'a> {
    templates: &'a Templates,
    facts: &'a Facts<'a>,
    /// The chosen locale and then its shorter forms: `pt-br`, `pt`.
    tags: Vec<String>,
    tag: &'a str,
    language: Option<&'a Language>,
}

impl<'a> Draft<'a> {
    fn new(templates: &'a Templates, facts: &'a Facts) -> Draft<'a> {
        let own = templates.own_locales(facts.policy);
        let is_known = |tag: &String| {
            templates.languages.contains_key(tag) || own.is_some_and(|own| own.contains(tag))
        };
        let wishes = facts
            .locales
            .into_iter()
            .chain([facts.policy.locale.as_deref(), Some(LAST_RESORT)])
            .flatten();
        let mut wishes =
            wishes.map(shorter_forms).filter(|tags| tags.iter().any(is_known)).peekable();
        let tags = wishes.peek().cloned().unwrap_or_default();
        // The operator may have only an SMS in some language. The mail then takes the next wish.
        let built_in = wishes.flatten().find_map(|tag| templates.languages.get_key_value(&tag));
        Draft {
            templates,
            facts,
            tags,
            tag: built_in.map_or(LAST_RESORT, |(tag, _)| tag),
            language: built_in.map(|(_, language)| language),
        }
    }

    fn values(&self, code: &str, with_app_name: bool) -> Value {
        let Facts { life, name, policy, .. } = self.facts;
        context! {
            code,
            minutes => ((life.as_secs() + 30) / 60).max(1),
            name => name.unwrap_or_default(),
            app_name => policy.app_name.as_deref().filter(|_| with_app_name).unwrap_or_default(),
            language => self.tag,
            direction => self.language.map_or("ltr", |language| &language.direction),
        }
    }

    fn phrase(
        &self,
        phrase: &str,
        code: &str,
        with_app_name: bool,
    ) -> Result<String, minijinja::Error> {
        self.templates
            .environment
            .get_template(&format!("{}:{phrase}", self.tag))?
            .render(self.values(code, with_app_name))
    }

    fn words(&self, code: &str, phrases: &[&'static str]) -> Result<Value, minijinja::Error> {
        let words = phrases.iter().map(|&phrase| Ok((phrase, self.phrase(phrase, code, true)?)));
        words.collect::<Result<BTreeMap<_, _>, _>>().map(Value::from)
    }

    /// The operator's template for this locale, or for any.
    fn own(&self, file: &str, code: &str) -> Option<Result<String, minijinja::Error>> {
        let folder = self.facts.policy.templates.as_ref()?;
        let mut locales = self.tags.iter().map(String::as_str).chain([""]);
        let template = locales.find_map(|locale| {
            self.templates.environment.get_template(&own_name(folder, locale, file)).ok()
        })?;
        Some(template.render(self.values(code, true)).map(|text| text.trim().to_owned()))
    }

    /// The language of the operator's own voice template: its folder's, or else the policy's.
    fn own_speech(&self) -> Option<String> {
        let (folder, policy) = (self.facts.policy.templates.as_ref()?, self.facts.policy);
        let has_voice = |locale: &&str| {
            self.templates.environment.get_template(&own_name(folder, locale, "voice.txt")).is_ok()
        };
        let locale = self.tags.iter().map(String::as_str).chain([""]).find(has_voice)?;
        let locale = normalised(if locale.is_empty() {
            policy.locale.as_deref().unwrap_or(LAST_RESORT)
        } else {
            locale
        });
        let (language, region) = locale.split_once('-').unwrap_or((&locale, &locale));
        let built_in =
            self.templates.languages.get(&locale).map(|built_in| built_in.speech.clone());
        Some(built_in.unwrap_or_else(|| format!("{language}-{}", region.to_uppercase())))
    }

    /// The built-in text gives up its least important words until it fits one segment.
    fn sms(&self) -> Result<String, minijinja::Error> {
        let (code, policy) = (self.facts.code.expose(), self.facts.policy);
        let web_otp = policy.origin.as_ref().map(|host| format!("@{host} #{code}"));
        let lines: Vec<&str> = [&policy.android_app_hash, &web_otp]
            .into_iter()
            .flatten()
            .map(String::as_str)
            .collect();
        let ending =
            if lines.is_empty() { String::new() } else { format!("\n\n{}", lines.join("\n")) };
        if let Some(own) = self.own("sms.txt", code) {
            return Ok(own? + &ending);
        }
        let wordings: [(&[&str], bool); 4] = [
            (&["code_is", "expiry", "warning"], true),
            (&["code_is", "warning"], true),
            (&["code_is"], true),
            (&["code_is"], false),
        ];
        for (phrases, with_app_name) in wordings {
            let phrases = phrases.iter().map(|phrase| self.phrase(phrase, code, with_app_name));
            let text =
                phrases.collect::<Result<Vec<_>, _>>()?.join(" ").replace("。 ", "。") + &ending;
            if segments::cost(&text).segments == 1 {
                return Ok(text);
            }
        }
        Ok(format!("{code}{ending}"))
    }
}

fn own_name(folder: &str, locale: &str, file: &str) -> String {
    Path::new(folder).join(locale).join(file).to_string_lossy().into_owned()
}

/// `pt_BR.UTF-8` and `pt-BR,en;q=0.8` are both `pt-br`.
fn normalised(locale: &str) -> String {
    locale
        .split(['.', ',', ';', '@'])
        .next()
        .unwrap_or_default()
        .trim()
        .replace('_', "-")
        .to_ascii_lowercase()
}

fn shorter_forms(locale: &str) -> Vec<String> {
    std::iter::successors(Some(normalised(locale)), |tag| {
        tag.rsplit_once('-').map(|(shorter, _)| shorter.to_owned())
    })
    .filter(|tag| !tag.is_empty())
    .collect()
}

/// Apart, so that a voice reads six digits and not one large number.
fn spelled(code: &str) -> String {
    code.chars().map(String::from).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests;
