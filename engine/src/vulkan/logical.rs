//! An open device.

use std::ffi::CStr;
use std::sync::Arc;

use ash::{ext, khr, vk};

use super::heaps::Heaps;
use super::instance::LIFECYCLE;
use super::{Adapter, DeviceInfo, Fault, Faults, Instance, check, lock};
use crate::error::Result;

/// Every object made from the device holds an `Arc` of this, so the device goes last.
pub(super) struct Logical {
    pub(super) raw: ash::Device,
    pub(super) physical: vk::PhysicalDevice,
    pub(super) info: DeviceInfo,
    pub(super) heaps: Heaps,
    reports_budget: bool,
    pub(super) queues: Vec<vk::Queue>,
    /// The copy engine's family and queue.
    pub(super) transfer: Option<(u32, vk::Queue)>,
    pub(super) debug: Option<ext::debug_utils::Device>,
    pub(super) faults: Arc<Faults>,
    pub(super) instance: Arc<Instance>,
}

impl Logical {
    /// Opens up to `queues` compute queues. With `statistics`, pipelines can report on their compilation.
    pub(super) fn open(
        adapter: &Adapter,
        queues: usize,
        statistics: bool,
        faults: Arc<Faults>,
    ) -> Result<Arc<Self>> {
        let (info, instance) = (adapter.info.clone(), Arc::clone(&adapter.instance));
        let priorities = vec![1.0; queues.min(info.queues as usize)];
        let family = |number| vk::DeviceQueueCreateInfo::default().queue_family_index(number);
        let mut queue_info = vec![family(info.queue_family).queue_priorities(&priorities)];
        queue_info.extend(info.transfer_family.map(|number| family(number).queue_priorities(&[1.0])));
        let core = vk::PhysicalDeviceFeatures::default()
            .shader_int64(info.int64)
            .shader_storage_buffer_array_dynamic_indexing(info.indexes_buffers);
        let mut version12 = vk::PhysicalDeviceVulkan12Features::default().timeline_semaphore(true);
        let mut control = vk::PhysicalDeviceSubgroupSizeControlFeatures::default()
            .subgroup_size_control(info.subgroup_size_varies)
            .compute_full_subgroups(true);
        let mut executables = vk::PhysicalDevicePipelineExecutablePropertiesFeaturesKHR::default()
            .pipeline_executable_info(true);

        let mut create = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queue_info)
            .enabled_features(&core)
            .push_next(&mut version12);
        let mut extensions = vec![khr::portability_subset::NAME, ext::memory_budget::NAME];
        if info.subgroup_size.is_some() {
            extensions.push(ext::subgroup_size_control::NAME);
            create = create.push_next(&mut control);
        }
        if statistics {
            extensions.push(khr::pipeline_executable_properties::NAME);
            create = create.push_next(&mut executables);
        }
        let extensions: Vec<_> =
            extensions.into_iter().filter(|name| adapter.offers(name)).map(CStr::as_ptr).collect();
        let create = create.enabled_extension_names(&extensions);

        let guard = lock(&LIFECYCLE);
        // SAFETY: the adapter reported every feature and extension asked for.
        let created = faults
            .unless(Fault::Allocation, || unsafe { instance.raw.create_device(adapter.raw, &create, None) });
        drop(guard);
        let raw = check("vkCreateDevice", created)?;
        // SAFETY: these queues were just created.
        let queues = (0..priorities.len() as u32)
            .map(|index| unsafe { raw.get_device_queue(info.queue_family, index) })
            .collect();
        // SAFETY: as was this one.
        let transfer =
            info.transfer_family.map(|number| (number, unsafe { raw.get_device_queue(number, 0) }));
        let debug = instance.validation().map(|_| ext::debug_utils::Device::new(&instance.raw, &raw));
        let (heaps, reports_budget) = (adapter.heaps.clone(), adapter.offers(ext::memory_budget::NAME));
        Ok(Arc::new(Self {
            raw,
            physical: adapter.raw,
            info,
            heaps,
            reports_budget,
            queues,
            transfer,
            debug,
            faults,
            instance,
        }))
    }

    /// The bytes of a heap that this process may still take, beside other programs, if the driver tells.
    pub(super) fn free_bytes(&self, heap: usize) -> Option<u64> {
        self.reports_budget.then(|| {
            let mut budget = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
            let mut properties = vk::PhysicalDeviceMemoryProperties2::default().push_next(&mut budget);
            // SAFETY: the device offers the extension.
            unsafe {
                self.instance.raw.get_physical_device_memory_properties2(self.physical, &mut properties)
            };
            budget.heap_budget[heap].saturating_sub(budget.heap_usage[heap])
        })
    }

    /// Waits for the driver's own work on finished submissions. MoltenVK's completion handlers can
    /// otherwise outlive the device (MoltenVK#2270).
    ///
    /// # Safety
    /// No other thread is using a queue.
    pub(super) unsafe fn wait_idle(&self) -> Result<()> {
        // SAFETY: as the caller vouches.
        let waited = unsafe { self.raw.device_wait_idle() };
        check("vkDeviceWaitIdle", self.faults.unless(Fault::LostAtClose, || waited))
    }

    /// Makes a call that creates an object.
    pub(super) fn create<T>(
        &self,
        name: &'static str,
        call: impl FnOnce(&ash::Device) -> ash::prelude::VkResult<T>,
    ) -> Result<T> {
        check(name, self.faults.unless(Fault::Allocation, || call(&self.raw)))
    }

    /// Names an object in validation's messages.
    ///
    /// # Safety
    /// `handle` is null, or a live object of this device that no other thread is using.
    pub(super) unsafe fn name(&self, handle: impl vk::Handle + Copy, name: &CStr) {
        if let Some(debug) = self.debug.as_ref().filter(|_| !handle.is_null()) {
            let info = vk::DebugUtilsObjectNameInfoEXT::default().object_handle(handle).object_name(name);
            // SAFETY: the caller vouches for the handle. A failure loses only the name.
            let _ = unsafe { debug.set_debug_utils_object_name(&info) };
        }
    }
}

impl Drop for Logical {
    fn drop(&mut self) {
        let _guard = lock(&LIFECYCLE);
        // SAFETY: every child holds an `Arc` of this, and `Runtime` has waited for its queues.
        unsafe { self.raw.destroy_device(None) };
    }
}
