//! The loader, the instance, and validation's way into `log`.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use ash::{ext, vk};

use super::loader::entry;
use super::{check, lock};
use crate::error::{Error, Result};

const VALIDATION_LAYER: &CStr = c"VK_LAYER_KHRONOS_validation";

/// Loaders and layers have raced when instances or devices come and go on several threads.
pub(super) static LIFECYCLE: Mutex<()> = Mutex::new(());

/// Counts validation's warnings and errors. It outlives its engine, so it sees leaks too.
#[derive(Debug, Default)]
pub struct ValidationLog {
    count: AtomicU64,
    first: OnceLock<String>,
}

#[cfg(feature = "tools")]
impl ValidationLog {
    /// Messages so far.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    /// The first of them.
    pub fn first(&self) -> Option<&str> {
        self.first.get().map(String::as_str)
    }
}

unsafe extern "system" fn on_message(
    severity: vk::DebugUtilsMessageSeverityFlagsEXT,
    kind: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    user_data: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: Vulkan passes valid data for the length of the call, and `user_data` is the log that
    // the `Instance` keeps alive until after it is destroyed.
    let (text, validation) = unsafe { ((*data).message_as_c_str(), &*user_data.cast::<ValidationLog>()) };
    let text = text.unwrap_or_default().to_string_lossy();
    let level = if kind == vk::DebugUtilsMessageTypeFlagsEXT::GENERAL {
        // The loader's remarks on drivers that do not apply to this machine.
        log::Level::Debug
    } else {
        validation.first.get_or_init(|| text.to_string());
        validation.count.fetch_add(1, Ordering::SeqCst);
        if severity == vk::DebugUtilsMessageSeverityFlagsEXT::ERROR {
            log::Level::Error
        } else {
            log::Level::Warn
        }
    };
    // A logger's panic must not unwind into the driver.
    let _ = std::panic::catch_unwind(|| log::log!(target: "vulkhe_engine::validation", level, "{text}"));
    vk::FALSE
}

pub(crate) struct Instance {
    pub(super) raw: ash::Instance,
    messenger: Option<(ext::debug_utils::Instance, vk::DebugUtilsMessengerEXT)>,
    validation: Arc<ValidationLog>,
}

impl Instance {
    /// Validates if there is a log for it.
    pub(crate) fn new(log: Option<Arc<ValidationLog>>) -> Result<Arc<Self>> {
        let entry = entry()?;
        let (validate, validation) = (log.is_some(), log.unwrap_or_default());
        let application =
            vk::ApplicationInfo::default().engine_name(c"vulkhe").api_version(vk::API_VERSION_1_3);
        let mut messenger_info = vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(
                vk::DebugUtilsMessageSeverityFlagsEXT::WARNING | vk::DebugUtilsMessageSeverityFlagsEXT::ERROR,
            )
            .message_type(
                vk::DebugUtilsMessageTypeFlagsEXT::GENERAL
                    | vk::DebugUtilsMessageTypeFlagsEXT::VALIDATION
                    | vk::DebugUtilsMessageTypeFlagsEXT::PERFORMANCE,
            )
            .pfn_user_callback(Some(on_message))
            .user_data(Arc::as_ptr(&validation).cast_mut().cast());
        let lasting_messenger_info = messenger_info;
        let mut features = vk::ValidationFeaturesEXT::default()
            .enabled_validation_features(&[vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION]);

        let guard = lock(&LIFECYCLE);
        let mut info = vk::InstanceCreateInfo::default().application_info(&application);
        let (layers, mut extensions) = ([VALIDATION_LAYER.as_ptr()], Vec::new());
        // SAFETY: a query with no preconditions.
        let offered = unsafe { entry.enumerate_instance_extension_properties(None) }.unwrap_or_default();
        // Without this, the loader hides drivers that sit on Metal.
        if offered.iter().any(|e| e.extension_name_as_c_str() == Ok(ash::khr::portability_enumeration::NAME))
        {
            extensions.push(ash::khr::portability_enumeration::NAME.as_ptr());
            info = info.flags(vk::InstanceCreateFlags::ENUMERATE_PORTABILITY_KHR);
        }
        if validate {
            extensions.extend([ext::debug_utils::NAME.as_ptr(), ext::validation_features::NAME.as_ptr()]);
            info = info.enabled_layer_names(&layers).push_next(&mut features).push_next(&mut messenger_info);
        }
        // SAFETY: everything that `info` points to outlives the call.
        let created = unsafe { entry.create_instance(&info.enabled_extension_names(&extensions), None) };
        drop(guard);
        let raw = match created {
            Err(vk::Result::ERROR_LAYER_NOT_PRESENT) => return Err(Error::NoValidationLayer),
            Err(vk::Result::ERROR_INCOMPATIBLE_DRIVER) => {
                return Err(Error::NoDevice { reason: "the loader found no driver".into() });
            }
            other => check("vkCreateInstance", other)?,
        };

        let mut instance = Self { raw, messenger: None, validation };
        if validate {
            let utils = ext::debug_utils::Instance::new(entry, &instance.raw);
            // SAFETY: the extension is enabled, and the callback's log lives as long as `instance`.
            let messenger = unsafe { utils.create_debug_utils_messenger(&lasting_messenger_info, None) };
            instance.messenger = Some((utils, check("vkCreateDebugUtilsMessengerEXT", messenger)?));
        }
        Ok(Arc::new(instance))
    }

    pub(crate) fn validation(&self) -> Option<&Arc<ValidationLog>> {
        self.messenger.as_ref().map(|_| &self.validation)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        let _guard = lock(&LIFECYCLE);
        // SAFETY: every device holds an `Arc` of its instance, so none is left.
        unsafe {
            if let Some((utils, messenger)) = &self.messenger {
                utils.destroy_debug_utils_messenger(*messenger, None);
            }
            self.raw.destroy_instance(None);
        }
    }
}
