//! Finds devices, and reads their capabilities once.

use std::ffi::{CStr, CString};
use std::sync::Arc;

use ash::vk;

use super::families::{compute_family, transfer_family};
use super::heaps::Heaps;
use super::{Instance, check};
use crate::error::Result;
use crate::options::Limits;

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
    /// Bytes in the heap that its buffers come from.
    pub memory: u64,
    /// Whether the host can read and write that memory at full speed.
    pub unified_memory: bool,
    /// Bytes of shared memory for a work group.
    pub shared_memory: u32,
    /// Invocations in a work group.
    pub work_group_size: u32,
    /// Bytes in one storage binding.
    pub binding_range: u64,

    /// Whether its work is only accounted for.
    pub(crate) is_pretended: bool,
    /// Why its driver would compute wrongly, if that is known.
    pub(crate) defect: Option<String>,
    pub(crate) largest_allocation: u64,
    pub(crate) allocation_count: u32,
    pub(crate) bindings: usize,
    /// Whether kernels may choose among an array of buffers as they run.
    pub(crate) indexes_buffers: bool,
    /// The unit in which mapped memory is flushed and invalidated.
    pub(crate) atom_bytes: u64,
    pub(crate) binding_alignment: u64,
    pub(crate) group_count: u32,
    pub(crate) subgroups_in_group: u32,
    pub(crate) subgroup_size_varies: bool,
    pub(crate) queue_family: u32,
    /// That of its copy engine, if it has one and uploads need copies.
    pub(crate) transfer_family: Option<u32>,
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
    pub(super) heaps: Heaps,
    pub(crate) info: DeviceInfo,
}

fn text(field: std::result::Result<&CStr, std::ffi::FromBytesUntilNulError>) -> String {
    field.unwrap_or_default().to_string_lossy().into_owned()
}

/// Before 1.3.0, MoltenVK ignores the specialization constants that size arrays (MoltenVK#2423).
fn known_defect(driver: vk::DriverId, version: &str) -> Option<String> {
    let mut numbers =
        version.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse::<u32>().ok());
    let is_old = driver == vk::DriverId::MOLTENVK && (numbers.next()?, numbers.next()?) < (1, 3);
    is_old.then(|| {
        format!("MoltenVK {version} miscompiles the kernels' arrays; install MoltenVK 1.3.0 or later")
    })
}

/// A kernel's buffers count against three limits.
fn storage_bindings(limits: &vk::PhysicalDeviceLimits) -> usize {
    let in_stage = limits.max_per_stage_descriptor_storage_buffers.min(limits.max_per_stage_resources);
    in_stage.min(limits.max_descriptor_set_storage_buffers) as usize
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
            // One broken driver must not hide the others.
            match Self::query(instance, raw, adapters.len()) {
                Ok(adapter) => adapters.extend(adapter),
                Err(error) => log::warn!("passing over a device: {error}"),
            }
        }
        Ok(adapters)
    }

    /// As a discrete GPU of 24 GiB that only pretends to work.
    #[cfg(feature = "tools")]
    pub(crate) fn disguised(self) -> Self {
        let info = DeviceInfo {
            is_pretended: true,
            kind: DeviceKind::Discrete,
            memory: 24 << 30,
            unified_memory: false,
            shared_memory: 32768,
            work_group_size: 1024,
            binding_range: 1 << 30,
            largest_allocation: 1 << 30,
            bindings: super::MAX_BINDINGS,
            ..self.info
        };
        Self { info, ..self }
    }

    /// As a device with no more than these limits, which its pipelines are then held to.
    pub(crate) fn within(self, limits: &Limits) -> Self {
        let info = DeviceInfo {
            bindings: self.info.bindings.min(limits.bindings),
            work_group_size: self.info.work_group_size.min(limits.work_group_size),
            shared_memory: self.info.shared_memory.min(limits.shared_memory),
            binding_alignment: self.info.binding_alignment.max(limits.binding_alignment),
            ..self.info
        };
        Self { info, ..self }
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
        let bindings = storage_bindings(&limits);
        let usable = core.api_version >= vk::API_VERSION_1_2 && bindings >= super::LEAST_BINDINGS;
        let Some(queue_family) = compute_family(&families).filter(|_| usable) else {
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
        let indexes_buffers = features.features.shader_storage_buffer_array_dynamic_indexing == vk::TRUE;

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
        let (heaps, family) = (Heaps::new(kind, &memory), families[queue_family]);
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
            memory: heaps.bytes(),
            unified_memory: heaps.is_unified(),
            shared_memory: limits.max_compute_shared_memory_size,
            work_group_size: limits
                .max_compute_work_group_invocations
                .min(limits.max_compute_work_group_size[0]),
            binding_range: limits.max_storage_buffer_range.into(),
            is_pretended: false,
            defect: known_defect(version12.driver_id, &text(version12.driver_info_as_c_str())),
            allocation_count: limits.max_memory_allocation_count,
            bindings,
            indexes_buffers,
            atom_bytes: limits.non_coherent_atom_size.max(1),
            largest_allocation: version11.max_memory_allocation_size,
            binding_alignment: limits.min_storage_buffer_offset_alignment.max(8),
            group_count: limits.max_compute_work_group_count[1].min(limits.max_compute_work_group_count[2]),
            subgroups_in_group: sizes.max_compute_workgroup_subgroups,
            subgroup_size_varies,
            queue_family: queue_family as u32,
            transfer_family: transfer_family(&families)
                .filter(|_| !heaps.is_unified())
                .map(|number| number as u32),
            timestamps: (family.timestamp_valid_bits > 0)
                .then_some((limits.timestamp_period, family.timestamp_valid_bits)),
            driver_identity: format!(
                "{name} {} {} {} {:?}",
                core.vendor_id, core.device_id, core.driver_version, core.pipeline_cache_uuid
            ),
            name,
        };
        Ok(Some(Self { instance: Arc::clone(instance), raw, extensions, heaps, info }))
    }
}

#[cfg(test)]
impl DeviceInfo {
    /// A device with the least limits that Vulkan allows.
    pub(crate) fn described(kind: DeviceKind, vendor_id: u32) -> Self {
        Self {
            index: 0,
            name: "described".into(),
            driver: String::new(),
            vendor_id,
            kind,
            int64: true,
            subgroup_size: None,
            queues: 1,
            memory: 1 << 30,
            unified_memory: false,
            shared_memory: 16384,
            work_group_size: 128,
            binding_range: 1 << 27,
            is_pretended: false,
            defect: None,
            largest_allocation: 1 << 30,
            allocation_count: 4096,
            bindings: 8,
            indexes_buffers: false,
            atom_bytes: 256,
            binding_alignment: 256,
            group_count: 65535,
            subgroups_in_group: 0,
            subgroup_size_varies: false,
            queue_family: 0,
            transfer_family: None,
            timestamps: None,
            driver_identity: String::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Plan;

    #[test]
    fn the_least_of_the_limits_on_buffers_counts() {
        let bindings = |[stage, resources, set]: [u32; 3]| {
            storage_bindings(&vk::PhysicalDeviceLimits {
                max_per_stage_descriptor_storage_buffers: stage,
                max_per_stage_resources: resources,
                max_descriptor_set_storage_buffers: set,
                ..Default::default()
            })
        };
        assert_eq!([[16, 128, 24], [200, 128, 600], [31, 128, 24]].map(bindings), [16, 128, 24]);
    }

    #[test]
    fn old_moltenvk_is_refused_by_name() {
        let defect = |version| known_defect(vk::DriverId::MOLTENVK, version);
        assert_eq!(["1.3.0", "1.10.2", "2.0.0", ""].map(defect), [None, None, None, None]);
        assert_eq!(known_defect(vk::DriverId::MESA_RADV, "1.2.11"), None);
        let device =
            DeviceInfo { defect: defect("1.2.11"), ..DeviceInfo::described(DeviceKind::Integrated, 0x106b) };
        let message = Plan::default_for(&device).check(&device).unwrap_err().to_string();
        assert!(message.contains("MoltenVK 1.2.11") && message.contains("1.3.0 or later"), "{message}");
    }
}
