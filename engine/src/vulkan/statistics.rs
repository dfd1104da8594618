//! Asks a driver's compiler what it made of a kernel. Nothing is run.

use std::sync::Arc;

use ash::{khr, vk};

use super::logical::Logical;
use super::pipeline::Pipeline;
use super::{Adapter, Program, check};
use crate::error::{Error, Result};

/// One compiled kernel, in the driver's own terms.
#[derive(Debug, Clone, Default)]
pub struct CompilerReport {
    /// Invocations that one instruction serves.
    pub subgroup_size: u32,
    /// The driver's statistics by name.
    pub statistics: Vec<(String, f64)>,
    /// Its listings by name, the assembly among them.
    pub listings: Vec<(String, String)>,
}

pub(crate) struct Compiler {
    executables: khr::pipeline_executable_properties::Device,
    device: Arc<Logical>,
}

impl Compiler {
    pub(crate) fn open(adapter: &Adapter) -> Result<Self> {
        if !adapter.offers(khr::pipeline_executable_properties::NAME) {
            let reason = "its driver reports no compiler statistics; use a real GPU's driver".into();
            return Err(Error::Unsupported { device: adapter.info.name.clone(), reason });
        }
        let device = Logical::open(adapter, 1, true, Arc::default())?;
        Ok(Self {
            executables: khr::pipeline_executable_properties::Device::new(&device.instance.raw, &device.raw),
            device,
        })
    }

    /// Listings take a driver longer than compiling does, so they come only `with_listings`.
    pub(crate) fn compile(&self, program: &Program, with_listings: bool) -> Result<CompilerReport> {
        let mut flags = vk::PipelineCreateFlags::CAPTURE_STATISTICS_KHR;
        if with_listings {
            flags |= vk::PipelineCreateFlags::CAPTURE_INTERNAL_REPRESENTATIONS_KHR;
        }
        let pipeline = Pipeline::new(&self.device, program, vk::PipelineCache::null(), flags)?;
        let info = vk::PipelineExecutableInfoKHR::default().pipeline(pipeline.handle);
        // SAFETY: the pipeline is live and captured what is asked for; a compute pipeline has executable 0.
        let (properties, statistics, listings) = unsafe {
            (
                self.executables.get_pipeline_executable_properties(
                    &vk::PipelineInfoKHR::default().pipeline(pipeline.handle),
                ),
                self.executables.get_pipeline_executable_statistics(&info),
                with_listings
                    .then(|| self.executables.get_pipeline_executable_internal_representations(&info)),
            )
        };
        let subgroup_size = check("vkGetPipelineExecutablePropertiesKHR", properties)?
            .first()
            .map_or(0, |first| first.subgroup_size);
        let mut report = CompilerReport { subgroup_size, ..CompilerReport::default() };
        for statistic in check("vkGetPipelineExecutableStatisticsKHR", statistics)? {
            // SAFETY: `format` names the union's live field.
            let value = unsafe {
                match statistic.format {
                    vk::PipelineExecutableStatisticFormatKHR::BOOL32 => f64::from(statistic.value.b32),
                    vk::PipelineExecutableStatisticFormatKHR::INT64 => statistic.value.i64 as f64,
                    vk::PipelineExecutableStatisticFormatKHR::UINT64 => statistic.value.u64 as f64,
                    _ => statistic.value.f64,
                }
            };
            report
                .statistics
                .push((statistic.name_as_c_str().unwrap_or_default().to_string_lossy().into_owned(), value));
        }

        let Some(listings) = listings else { return Ok(report) };
        // The first call gave only the sizes.
        const LISTINGS: &str = "vkGetPipelineExecutableInternalRepresentationsKHR";
        let mut listings = check(LISTINGS, listings)?;
        let mut texts: Vec<Vec<u8>> = listings.iter().map(|listing| vec![0; listing.data_size]).collect();
        listings
            .iter_mut()
            .zip(&mut texts)
            .for_each(|(listing, text)| listing.p_data = text.as_mut_ptr().cast());
        let (fill, mut count) = (
            self.executables.fp().get_pipeline_executable_internal_representations_khr,
            listings.len() as u32,
        );
        // SAFETY: each listing points to as many bytes as it says.
        let filled = unsafe { fill(self.device.raw.handle(), &info, &mut count, listings.as_mut_ptr()) };
        check(LISTINGS, filled.result())?;
        for (listing, text) in listings.iter().zip(&texts) {
            let name = listing.name_as_c_str().unwrap_or_default().to_string_lossy().into_owned();
            report.listings.push((name, String::from_utf8_lossy(text).trim_end_matches('\0').to_owned()));
        }
        Ok(report)
    }
}
