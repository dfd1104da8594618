//! Finds devices, and reads their capabilities once.

use std::ffi::{CStr, CString};
use std::sync::Arc;

use ash::vk;

use super::{Instance, check};
use crate::error::Result;

/// What sort of device this is. Better sorts compare lower.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum DeviceKind {
    /// A GPU with its own memory.
    Discrete,
    /// A GPU that shares the host's memory.
    Integrated,
    /// A virtual or unclassified GPU.
    Other,
    /// A driver that runs on the CPU, such as lavapipe or SwiftShader.
    Software,
}

/// A Vulkan device and what it can do.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// Its number for [`Device::Indices`](crate::Device::Indices).
    pub index: usize,
    /// Its own name.
    pub name: String,
    /// The driver's name and version.
    pub driver: String,
    /// The vendor's PCI or Khronos number.
    pub vendor_id: u32,
    /// What sort of device it is.
    pub kind: DeviceKind,
    /// Whether kernels may use 64-bit integers.
    pub int64: bool,
    /// The subgroup size at which shuffles run, if the device can guarantee one.
    pub subgroup_size: Option<u32>,
    /// Compute queues in the family that tiles use.
    pub queues: u32,
    /// Bytes in its largest local heap.
    pub memory: u64,
    /// Whether the host can read and write that memory at full speed.
    pub unified_memory: bool,
    /// Bytes of shared memory for a work group.
    pub shared_memory: u32,
    /// Invocations in a work group.
    pub work_group_size: u32,
    /// Bytes in one storage binding.
    pub binding_range: u64,

    pub(crate) largest_allocation: u64,
    pub(crate) binding_alignment: u64,
    pub(crate) group_count: u32,
    pub(crate) subgroups_in_group: u32,
    pub(crate) subgroup_size_varies: bool,
    pub(crate) queue_family: u32,
    /// Nanoseconds in a tick and the valid bits, if the queues have timestamps.
    pub(crate) timestamps: Option<(f32, u32)>,
    /// Changes whenever stored pipelines or plans may no longer apply.
    pub(crate) driver_identity: String,
}

/// A physical device that can run the kernels.
pub(crate) struct Adapter {
    pub(super) instance: Arc<Instance>,
    pub(super) raw: vk::PhysicalDevice,
    extensions: Vec<CString>,
    pub(crate) info: DeviceInfo,
}

fn text(field: std::result::Result<&CStr, std::ffi::FromBytesUntilNulError>) -> String {
    field.unwrap_or_default().to_string_lossy().into_owned()
}

impl Adapter {
    /// The usable devices, in the loader's order.
    pub(crate) fn all(instance: &Arc<Instance>) -> Result<Vec<Self>> {
        // SAFETY: the instance is alive.
        let found = match unsafe { instance.raw.enumerate_physical_devices() } {
            // What the loader says when drivers are installed for hardware that is absent.
            Err(vk::Result::ERROR_INITIALIZATION_FAILED) => Vec::new(),
            other => check("vkEnumeratePhysicalDevices", other)?,
        };
        let mut adapters = Vec::new();
        for raw in found {
            adapters.extend(Self::query(instance, raw, adapters.len())?);
        }
        Ok(adapters)
    }

    pub(super) fn offers(&self, extension: &CStr) -> bool {
        self.extensions.iter().any(|name| **name == *extension)
    }

    fn query(instance: &Arc<Instance>, raw: vk::PhysicalDevice, index: usize) -> Result<Option<Self>> {
        let api = &instance.raw;
        // SAFETY: `raw` came from this instance, and these queries are in Vulkan 1.0.
        let (core, families, memory, extensions) = unsafe {
            (
                api.get_physical_device_properties(raw),
                api.get_physical_device_queue_family_properties(raw),
                api.get_physical_device_memory_properties(raw),
                api.enumerate_device_extension_properties(raw),
            )
        };
        let extensions: Vec<CString> = check("vkEnumerateDeviceExtensionProperties", extensions)?
            .iter()
            .filter_map(|extension| Some(extension.extension_name_as_c_str().ok()?.to_owned()))
            .collect();
        let (name, limits) = (text(core.device_name_as_c_str()), core.limits);
        // All tiles come from one family, so no buffer ever needs an ownership transfer.
        let compute = families
            .iter()
            .enumerate()
            .filter(|(_, family)| family.queue_flags.contains(vk::QueueFlags::COMPUTE));
        let usable = core.api_version >= vk::API_VERSION_1_2
            && limits.max_per_stage_descriptor_storage_buffers as usize >= super::MAX_BINDINGS;
        let Some((queue_family, family)) =
            compute.rev().max_by_key(|(_, family)| family.queue_count).filter(|_| usable)
        else {
            log::info!("passing over {name}, which lacks Vulkan 1.2, a compute queue or 8 storage bindings");
            return Ok(None);
        };

        let mut version11 = vk::PhysicalDeviceVulkan11Properties::default();
        let mut version12 = vk::PhysicalDeviceVulkan12Properties::default();
        let mut sizes = vk::PhysicalDeviceSubgroupSizeControlProperties::default();
        let mut control = vk::PhysicalDeviceSubgroupSizeControlFeatures::default();
        let mut properties =
            vk::PhysicalDeviceProperties2::default().push_next(&mut version11).push_next(&mut version12);
        let mut features = vk::PhysicalDeviceFeatures2::default();
        if core.api_version >= vk::API_VERSION_1_3
            || extensions.iter().any(|name| **name == *ash::ext::subgroup_size_control::NAME)
        {
            properties = properties.push_next(&mut sizes);
            features = features.push_next(&mut control);
        }
        // SAFETY: the device supports every structure in the chains.
        unsafe {
            api.get_physical_device_properties2(raw, &mut properties);
            api.get_physical_device_features2(raw, &mut features);
        }
        let int64 = features.features.shader_int64 == vk::TRUE;

        // Intel may report 32 and run 8, so shuffles need a size that is fixed or can be pinned.
        let subgroup_size_varies = sizes.min_subgroup_size != sizes.max_subgroup_size;
        let pins = control.subgroup_size_control == vk::TRUE
            && sizes.required_subgroup_size_stages.contains(vk::ShaderStageFlags::COMPUTE);
        let shuffles = version11.subgroup_supported_operations.contains(vk::SubgroupFeatureFlags::SHUFFLE)
            && version11.subgroup_supported_stages.contains(vk::ShaderStageFlags::COMPUTE)
            && control.compute_full_subgroups == vk::TRUE
            && (pins || !subgroup_size_varies);
        let subgroup_size =
            if subgroup_size_varies { sizes.min_subgroup_size } else { version11.subgroup_size };

        let kind = match core.device_type {
            vk::PhysicalDeviceType::DISCRETE_GPU => DeviceKind::Discrete,
            vk::PhysicalDeviceType::INTEGRATED_GPU => DeviceKind::Integrated,
            vk::PhysicalDeviceType::CPU => DeviceKind::Software,
            _ => DeviceKind::Other,
        };
        type Flags = vk::MemoryPropertyFlags;
        let host_memory = Flags::HOST_VISIBLE | Flags::HOST_COHERENT | Flags::HOST_CACHED;
        // The allocator takes the first such type, so that is the one that must be local.
        let first_host_type =
            memory.memory_types_as_slice().iter().find(|kind| kind.property_flags.contains(host_memory));
        let local_heaps = memory
            .memory_heaps_as_slice()
            .iter()
            .filter(|heap| heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL));
        let info = DeviceInfo {
            index,
            driver: format!(
                "{} {}",
                text(version12.driver_name_as_c_str()),
                text(version12.driver_info_as_c_str())
            )
            .trim()
            .to_owned(),
            vendor_id: core.vendor_id,
            kind,
            int64,
            subgroup_size: shuffles.then_some(subgroup_size),
            queues: family.queue_count,
            memory: local_heaps.map(|heap| heap.size).max().unwrap_or(0),
            unified_memory: kind != DeviceKind::Discrete
                && first_host_type.is_some_and(|kind| kind.property_flags.contains(Flags::DEVICE_LOCAL)),
            shared_memory: limits.max_compute_shared_memory_size,
            work_group_size: limits
                .max_compute_work_group_invocations
                .min(limits.max_compute_work_group_size[0]),
            binding_range: limits.max_storage_buffer_range.into(),
            largest_allocation: version11.max_memory_allocation_size,
            binding_alignment: limits.min_storage_buffer_offset_alignment.max(8),
            group_count: limits.max_compute_work_group_count[1].min(limits.max_compute_work_group_count[2]),
            subgroups_in_group: sizes.max_compute_workgroup_subgroups,
            subgroup_size_varies,
            queue_family: queue_family as u32,
            timestamps: (family.timestamp_valid_bits > 0)
                .then_some((limits.timestamp_period, family.timestamp_valid_bits)),
            driver_identity: format!(
                "{name} {} {} {} {:?}",
                core.vendor_id, core.device_id, core.driver_version, core.pipeline_cache_uuid
            ),
            name,
        };
        Ok(Some(Self { instance: Arc::clone(instance), raw, extensions, info }))
    }
}
