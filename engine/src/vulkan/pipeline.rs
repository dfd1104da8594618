//! Pipelines, built on first use with layouts from reflection, and their cache on disk.

use std::collections::HashMap;
use std::ffi::CString;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use ash::vk;
use vulkhe_glsl::catalogue::Module;
use vulkhe_glsl::reflect::{Layout, reflect};

use super::logical::Logical;
use super::{DeviceInfo, lock};
use crate::error::{Error, Result};
use crate::store::StoredFile;

/// The most storage buffers that a kernel binds, and the fewest that a device must have. Only long sums
/// and baby steps take more than the fewest, where they can.
pub(crate) const MAX_BINDINGS: usize = 26;
pub(crate) const LEAST_BINDINGS: usize = 8;
/// What every device has.
const PUSH_BYTES: usize = 128;

/// A module with its specialization constants. Constant 0 is the work-group size.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Program {
    pub(crate) module: Module,
    pub(crate) constants: [u32; 14],
    /// Reflection cannot work it out from the constants.
    pub(crate) shared_bytes: u32,
}

#[cfg(feature = "tools")]
impl Program {
    /// Numbers that name it to another process of the same build; see [`program`](crate::tools::program).
    pub fn to_numbers(self) -> Vec<u32> {
        Module::all()
            .position(|module| module == self.module)
            .map(|at| at as u32)
            .into_iter()
            .chain(self.constants)
            .collect()
    }

    /// Invocations in a work group.
    pub fn work_group_size(self) -> u32 {
        self.constants[0]
    }
}

pub(super) struct Pipeline {
    pub(super) handle: vk::Pipeline,
    pub(super) layout: vk::PipelineLayout,
    pub(super) set_layout: vk::DescriptorSetLayout,
    pub(super) reflected: Layout,
    shader: vk::ShaderModule,
    device: Arc<Logical>,
}

/// Drivers need not notice a pipeline that is beyond their limits.
fn check_limits(program: &Program, layout: &Layout, device: &DeviceInfo) -> Result<()> {
    let uses = [
        ("storage buffers", layout.bindings.len(), device.bindings),
        ("invocations in a work group", program.constants[0] as usize, device.work_group_size as usize),
        ("bytes of shared memory", program.shared_bytes as usize, device.shared_memory as usize),
        ("bytes of push constants", layout.push_bytes, PUSH_BYTES),
    ];
    uses.into_iter().find(|(_, used, limit)| used > limit).map_or(Ok(()), |(what, used, limit)| {
        let reason = format!(
            "{} needs {used} {what}, and it has {limit}; use another plan or device",
            program.module.file_name()
        );
        Err(Error::Unsupported { device: device.name.clone(), reason })
    })
}

impl Pipeline {
    pub(super) fn new(
        device: &Arc<Logical>,
        program: &Program,
        cache: vk::PipelineCache,
        flags: vk::PipelineCreateFlags,
    ) -> Result<Self> {
        let words = program.module.words();
        let reflected =
            reflect(&words).map_err(|error| Error::Driver { call: "reflection", code: error.to_string() })?;
        check_limits(program, &reflected, &device.info)?;
        let compute = vk::ShaderStageFlags::COMPUTE;
        let storage = vk::DescriptorSetLayoutBinding::default()
            .descriptor_type(vk::DescriptorType::STORAGE_BUFFER)
            .stage_flags(compute);
        let arrays = reflected.bindings.chunk_by(|a, b| a.number == b.number);
        let bindings: Vec<_> = arrays
            .map(|array| storage.binding(array[0].number).descriptor_count(array.len() as u32))
            .collect();
        let push = [vk::PushConstantRange::default().stage_flags(compute).size(reflected.push_bytes as u32)];
        // Filled in step by step, so that a failure drops what exists; null handles are ignored.
        let mut pipeline = Self {
            handle: vk::Pipeline::null(),
            layout: vk::PipelineLayout::null(),
            set_layout: vk::DescriptorSetLayout::null(),
            shader: vk::ShaderModule::null(),
            reflected,
            device: Arc::clone(device),
        };
        if device.info.is_pretended {
            return Ok(pipeline);
        }

        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        // SAFETY: reflection gives distinct binding numbers.
        pipeline.set_layout = device.create("vkCreateDescriptorSetLayout", |raw| unsafe {
            raw.create_descriptor_set_layout(&info, None)
        })?;
        let sets = [pipeline.set_layout];
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&sets).push_constant_ranges(&push);
        // SAFETY: the set layout is live, and the push block fits the 128 bytes that all devices have.
        pipeline.layout = device
            .create("vkCreatePipelineLayout", |raw| unsafe { raw.create_pipeline_layout(&info, None) })?;
        let info = vk::ShaderModuleCreateInfo::default().code(&words);
        // SAFETY: embedded SPIR-V that spirv-val accepts, in a form that the plan checked the device for.
        pipeline.shader =
            device.create("vkCreateShaderModule", |raw| unsafe { raw.create_shader_module(&info, None) })?;

        let entries: Vec<_> = (0..program.constants.len() as u32)
            .map(|id| vk::SpecializationMapEntry::default().constant_id(id).offset(4 * id).size(4))
            .collect();
        let constants = vk::SpecializationInfo::default()
            .map_entries(&entries)
            .data(bytemuck::cast_slice(&program.constants));
        let mut pinned = vk::PipelineShaderStageRequiredSubgroupSizeCreateInfo::default()
            .required_subgroup_size(device.info.subgroup_size.unwrap_or(0));
        let mut stage = vk::PipelineShaderStageCreateInfo::default()
            .stage(compute)
            .module(pipeline.shader)
            .name(c"main")
            .specialization_info(&constants);
        if program.module.shuffles() {
            stage = stage.flags(vk::PipelineShaderStageCreateFlags::REQUIRE_FULL_SUBGROUPS);
            if device.info.subgroup_size_varies {
                stage = stage.push_next(&mut pinned);
            }
        }
        let info =
            [vk::ComputePipelineCreateInfo::default().flags(flags).stage(stage).layout(pipeline.layout)];
        pipeline.handle = device.create("vkCreateComputePipelines", |raw| {
            // SAFETY: the layout matches the module, and caches synchronize themselves.
            unsafe { raw.create_compute_pipelines(cache, &info, None) }
                .map(|handles| handles[0])
                .map_err(|(_, code)| code)
        })?;
        let name = CString::new(format!("{} {:?}", program.module.file_name(), program.constants))
            .unwrap_or_default();
        // SAFETY: no other thread has seen the pipeline yet.
        unsafe { device.name(pipeline.handle, &name) };
        Ok(pipeline)
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        let raw = &self.device.raw;
        // SAFETY: a pipeline that was ever bound lives until its runtime has waited for all work.
        unsafe {
            raw.destroy_pipeline(self.handle, None);
            raw.destroy_shader_module(self.shader, None);
            raw.destroy_pipeline_layout(self.layout, None);
            raw.destroy_descriptor_set_layout(self.set_layout, None);
        }
    }
}

pub(super) struct Pipelines {
    built: Mutex<HashMap<Program, Arc<Pipeline>>>,
    /// Held while building, with the size of the cache on disk. Built pipelines do not wait for it.
    builder: Mutex<usize>,
    pub(super) count: AtomicU64,
    cache: vk::PipelineCache,
    file: Option<StoredFile>,
    device: Arc<Logical>,
}

impl Pipelines {
    pub(super) fn new(device: &Arc<Logical>, file: Option<StoredFile>) -> Result<Self> {
        let stored = file.as_ref().and_then(StoredFile::read).unwrap_or_default();
        let info = vk::PipelineCacheCreateInfo::default().initial_data(&stored);
        // SAFETY: the data is empty, or this driver's own output with its checksum intact.
        let cache = device
            .create("vkCreatePipelineCache", |raw| unsafe { raw.create_pipeline_cache(&info, None) })?;
        Ok(Self {
            built: Mutex::default(),
            builder: Mutex::new(stored.len()),
            count: AtomicU64::new(0),
            cache,
            file,
            device: Arc::clone(device),
        })
    }

    pub(super) fn get(&self, program: &Program) -> Result<Arc<Pipeline>> {
        let existing = || lock(&self.built).get(program).cloned();
        if let Some(pipeline) = existing() {
            return Ok(pipeline);
        }
        let mut stored_bytes = lock(&self.builder);
        if let Some(pipeline) = existing() {
            return Ok(pipeline);
        }
        let start = std::time::Instant::now();
        let pipeline =
            Arc::new(Pipeline::new(&self.device, program, self.cache, vk::PipelineCreateFlags::empty())?);
        log::debug!(
            "built {} {:?} in {:.1?}",
            program.module.file_name(),
            program.constants,
            start.elapsed()
        );
        lock(&self.built).insert(*program, Arc::clone(&pipeline));
        self.count.fetch_add(1, Ordering::Relaxed);
        // Saved at once, since a server may never drop its engine.
        self.save(&mut stored_bytes);
        Ok(pipeline)
    }

    fn save(&self, stored_bytes: &mut usize) {
        let Some(file) = &self.file else { return };
        // SAFETY: the cache is live, and the builder's lock keeps it from growing meanwhile.
        let Ok(data) = (unsafe { self.device.raw.get_pipeline_cache_data(self.cache) }) else { return };
        if std::mem::replace(stored_bytes, data.len()) != data.len()
            && let Err(error) = file.write(&data)
        {
            log::info!("compiled pipelines are not kept in {}: {error}", file.path().display());
        }
    }

    #[cfg(feature = "tools")]
    pub(super) fn programs(&self) -> Vec<Program> {
        lock(&self.built).keys().copied().collect()
    }
}

impl Drop for Pipelines {
    fn drop(&mut self) {
        // SAFETY: `&mut self` shows that no pipeline is being built.
        unsafe { self.device.raw.destroy_pipeline_cache(self.cache, None) };
    }
}

#[cfg(test)]
mod tests {
    use vulkhe_glsl::catalogue::{Flavour, Kernel};

    use super::*;
    use crate::DeviceKind;

    #[test]
    fn a_pipeline_beyond_any_limit_is_refused() {
        let device = DeviceInfo { bindings: 24, ..DeviceInfo::described(DeviceKind::Discrete, 0) };
        let outcome = |kernel, invocations, shared_bytes| {
            let module = Module::new(kernel, Flavour::Pairs, false);
            let program = Program { module, constants: [invocations; 14], shared_bytes };
            check_limits(&program, &reflect(&module.words()).unwrap(), &device)
                .map_err(|error| error.to_string())
        };
        assert_eq!(outcome(Kernel::SumTerms, 128, 16384), Ok(()));
        assert!(outcome(Kernel::BabySteps, 128, 0).unwrap_err().contains("buffers, and it has 24"));
        assert!(outcome(Kernel::Add, 256, 0).unwrap_err().contains("256 invocations"));
        assert!(outcome(Kernel::NttForward, 128, 16392).unwrap_err().contains("16392 bytes of shared"));
    }
}
