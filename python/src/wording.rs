//! The crates' messages name Rust's options. This gives them Python's.

use log::{Level, Log, Metadata, Record};

/// Applied in order, so a phrase comes before any name in it.
const NAMES: &[(&str, &str)] = &[
    ("`Security::None`", "`security=None`"),
    ("ask `Needs::new`", "ask `Parameters.for_needs`"),
    ("`Needs::hybrid`", "`hybrid=True`"),
    ("`Needs::max_value`", "`max_value`"),
    ("`Needs`", "`Parameters.for_needs`"),
    ("`Bootstrapping::slots`", "`slots`"),
    ("`Bootstrapping`", "`Parameters.for_bootstrapping`"),
    (
        "; if you trust them, raise `ParametersBuilder::table_limit`",
        "; use fewer primes, or a smaller degree",
    ),
    ("`Polynomial::on_first`", "`Polynomial(..., first=count)`"),
    ("`Polynomial::on_interval`", "`Polynomial(..., interval=(low, high))`"),
    (
        "`SecretKey::conjugation_key` or `galois_keys_for_elements`",
        "`SecretKey.galois_keys(conjugation=True)`",
    ),
    ("galois_keys(&[", "galois_keys(["),
    ("`with_relin_key`", "`Evaluator`"),
    ("`with_galois_keys`", "`Evaluator`"),
    ("`with_bootstrap_keys`", "`Evaluator`"),
    (", or call `Evaluator::allow_transparent`", ""),
    ("other's `scale()`", "other's `scale`"),
    ("bring the higher down with `mod_switch_to`", "encrypt them at one level"),
    ("use `write_to`", "use `to_bytes`"),
    ("call `allow_insecure`", "pass `allow_insecure=True`"),
    ("`Client::with_key_limit`", "`key_limit=...`"),
    ("`accept_changed`", "`accept_changed=True`"),
    ("`allow_http`", "`allow_http=True`"),
    ("or take those that are sure", "or call `sure_matches`"),
    ("or take the matches that are sure", "or call `sure_matches`"),
    ("`decrypt_each`", "`on_refusal=\"nan\"`"),
    ("`abs`, `relu` or `select`", "`abs`, `np.maximum` or `np.where`"),
    ("`vulkhe-bench devices`", "`vulkhe.devices()`"),
    ("`vulkhe::tenseal`", "`vulkhe.tenseal`"),
    ("`tenseal::", "`vulkhe.tenseal."),
    ("`Parameters::", "`Parameters."),
    ("`SecretKey::", "`SecretKey."),
    ("`Evaluator::", "`Evaluator."),
];

pub(crate) fn for_python(message: impl ToString) -> String {
    NAMES.iter().fold(message.to_string(), |text, (rust, python)| text.replace(rust, python))
}

/// A logger that does the same.
pub(crate) struct Reworded<L>(pub(crate) L);

impl<L: Log> Log for Reworded<L> {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // The HTTP libraries tell of every header at the lower levels.
        (metadata.target().starts_with("vulkhe") || metadata.level() <= Level::Warn)
            && self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if self.enabled(record.metadata()) {
            let (text, mut own) = (for_python(record.args()), Record::builder());
            own.metadata(record.metadata().clone()).file(record.file()).line(record.line());
            self.0.log(&own.args(format_args!("{text}")).build());
        }
    }

    fn flush(&self) {
        self.0.flush();
    }
}
