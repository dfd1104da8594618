//! Finds the Vulkan loader.

use std::sync::OnceLock;

use crate::error::{Error, Result};

/// Where to look when the system's own search fails. macOS does not search the folders that the Vulkan
/// SDK and Homebrew install to, and MoltenVK also works with no loader.
fn other_places(system: &str) -> Vec<String> {
    let libraries: &[&str] =
        if system == "macos" { &["libvulkan.1.dylib", "libMoltenVK.dylib"] } else { &[] };
    let in_folders =
        |library| ["", "/usr/local/lib/", "/opt/homebrew/lib/"].map(|folder| format!("{folder}{library}"));
    libraries.iter().flat_map(in_folders).collect()
}

fn load_first(places: &[String]) -> Option<ash::Entry> {
    // SAFETY: this runs the initialisers of a Vulkan library, which the entry keeps loaded.
    places.iter().find_map(|place| unsafe { ash::Entry::load_from(place) }.ok())
}

pub(super) fn entry() -> Result<&'static ash::Entry> {
    static ENTRY: OnceLock<std::result::Result<ash::Entry, String>> = OnceLock::new();
    let loaded = ENTRY.get_or_init(|| {
        // SAFETY: this runs the system loader's initialisers, and the library is never unloaded.
        unsafe { ash::Entry::load() }
            .or_else(|error| load_first(&other_places(std::env::consts::OS)).ok_or(error.to_string()))
    });
    loaded
        .as_ref()
        .map_err(|error| Error::NoDevice { reason: format!("the Vulkan loader is missing: {error}") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn macos_tries_the_loader_in_every_folder_before_moltenvk() {
        let places = other_places("macos");
        assert_eq!(
            places[1..4],
            ["/usr/local/lib/libvulkan.1.dylib", "/opt/homebrew/lib/libvulkan.1.dylib", "libMoltenVK.dylib"]
        );
        assert!(other_places("linux").is_empty());
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn places_with_no_library_are_passed_over() {
        let mut places = other_places("macos");
        assert!(load_first(&places).is_none());
        places.push("libvulkan.so.1".into());
        assert!(load_first(&places).is_some());
    }
}
