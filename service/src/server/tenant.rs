//! One token's holder. Every path of theirs in the store comes from here, and holds only names that were parsed.

use object_store::path::Path;

use crate::protocol::Name;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Tenant(pub(super) Name);

impl Tenant {
    /// Every client of a service with no tokens.
    pub(super) const LOCAL: Self = Self(Name([0; 16]));

    pub(super) fn of_token(token: &[u8]) -> Self {
        Self(blake3::Hash::from(blake3::derive_key("vulkhe 1 tenant of a token", token)).into())
    }

    pub(super) fn root(self) -> Path {
        format!("tenants/{}", self.0).into()
    }

    fn path(self, rest: std::fmt::Arguments<'_>) -> Path {
        format!("{}/{rest}", self.root()).into()
    }

    pub(super) fn uploads(self) -> Path {
        self.path(format_args!("uploads"))
    }

    pub(super) fn upload(self, upload: Name) -> Path {
        self.path(format_args!("uploads/{upload}"))
    }

    pub(super) fn key_sets(self) -> Path {
        self.path(format_args!("keys"))
    }

    pub(super) fn key_set(self, key: Name) -> Path {
        self.path(format_args!("keys/{key}"))
    }

    pub(super) fn key_part(self, key: Name, part: Name) -> Path {
        self.path(format_args!("keys/{key}/{part}"))
    }

    pub(super) fn collection(self, place: Name) -> Path {
        self.path(format_args!("collections/{place}"))
    }

    pub(super) fn jobs(self) -> Path {
        self.path(format_args!("jobs"))
    }

    pub(super) fn job(self, job: Name) -> Path {
        self.path(format_args!("jobs/{job}"))
    }
}

/// The part of a path that is so many from its end.
pub(super) fn name_in(path: &Path, from_end: usize) -> Option<Name> {
    path.as_ref().rsplit('/').nth(from_end)?.parse().ok()
}
