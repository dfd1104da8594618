//! Files at paths.

/// `save` and `load`, from a type's `write_to` and `read_from`.
macro_rules! at_paths {
    ($($interface:ident)?) => {
        /// Replaces the file at `path` atomically.
        pub fn save(&self, path: impl AsRef<std::path::Path>) -> $crate::Result<()> {
            vulkhe::save_file(path, false, |file| self.write_to(file))
        }

        /// [`Self::read_from`] for the file at `path`.
        pub fn load($($interface: &Interface,)? path: impl AsRef<std::path::Path>) -> $crate::Result<Self> {
            vulkhe::load_file(path, false, |file| Self::read_from($($interface,)? file))
        }
    };
}

pub(crate) use at_paths;
