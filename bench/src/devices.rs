//! The device list.

use anyhow::Result;
use serde_json::{Value, json};
use vulkhe::{EngineError, Options};
use vulkhe_engine::tools::chosen_plan;

use crate::table;

pub fn rows() -> Result<Vec<Value>> {
    let found = match vulkhe::devices() {
        Err(error @ EngineError::NoDevice { .. }) => {
            eprintln!("{error}");
            Vec::new()
        }
        found => found?,
    };
    let row = |device: &vulkhe::DeviceInfo| {
        json!({
            "device": device.index.to_string(),
            "name": device.name,
            "driver": device.driver,
            "kind": format!("{:?}", device.kind).to_lowercase(),
            "tiles_with_own_queue": device.queues,
            "int64": device.int64,
            "subgroup_size": device.subgroup_size,
            "work_group_size": device.work_group_size,
            "shared_memory_bytes": device.shared_memory,
            "binding_range_bytes": device.binding_range,
            "memory_bytes": device.memory,
            "unified_memory": device.unified_memory,
            "plan": chosen_plan(&Options::new(), device).to_string(),
        })
    };
    let simd = vulkhe_engine::Ring::new(64, &[257])?.simd().unwrap_or("portable code");
    let cpu =
        json!({"device": "cpu", "name": "CPU", "driver": simd, "threads": rayon::current_num_threads()});
    Ok(found.iter().map(row).chain([cpu]).collect())
}

/// A block of lines for each device, since a table would be too wide.
pub fn render(rows: &[Value]) -> String {
    let block = |row: &Value| {
        let fields = row.as_object().into_iter().flatten();
        fields.map(|(name, value)| format!("{name:22}{}\n", table::cell(value))).collect::<String>()
    };
    rows.iter().map(block).collect::<Vec<_>>().join("\n")
}

pub fn run(json: bool) -> Result<()> {
    if json { table::print(&rows()?, true) } else { table::write(&render(&rows()?)) }
}
