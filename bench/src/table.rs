//! Rows of results, printed as an aligned table or as JSON.

use std::io::Write;

use serde_json::Value;

/// Rows are JSON objects. Columns appear in the order in which rows first have them.
pub fn render(rows: &[Value]) -> String {
    let mut columns: Vec<&str> = Vec::new();
    for name in rows.iter().filter_map(Value::as_object).flat_map(|row| row.keys()) {
        if !columns.contains(&name.as_str()) {
            columns.push(name);
        }
    }
    let mut lines = vec![String::new(); rows.len() + 1];
    for column in columns {
        let cells: Vec<String> =
            [column.to_owned()].into_iter().chain(rows.iter().map(|row| cell(&row[column]))).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
        let numeric = rows.iter().any(|row| row[column].is_number());
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line += &if numeric { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") };
        }
    }
    lines.iter().map(|line| format!("{}\n", line.trim_end())).collect()
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        // Device names come from drivers, and must not steer the terminal.
        Value::String(text) => text.chars().filter(|c| !c.is_control()).collect(),
        Value::Number(number) if number.is_f64() => {
            let number = number.as_f64().unwrap_or(f64::NAN);
            format!("{number:.*}", if number.abs() < 10.0 { 2 } else { usize::from(number.abs() < 1000.0) })
        }
        other => other.to_string(),
    }
}

pub fn print(rows: &[Value], json: bool) -> anyhow::Result<()> {
    write(&if json { serde_json::to_string_pretty(rows)? + "\n" } else { render(rows) })
}

/// Prints to standard output, where a reader that has left is no error.
pub fn write(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// A bar on standard error, if that is a terminal.
pub fn progress(steps: usize) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template("{bar:30} {pos}/{len} {elapsed} {msg}");
    let bar = indicatif::ProgressBar::new(steps as u64)
        .with_style(style.unwrap_or_else(|_| indicatif::ProgressStyle::default_bar()));
    bar.with_finish(indicatif::ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn columns_align_and_gaps_show() {
        let rows =
            [json!({"name": "a\u{1b}", "us": 1.234}), json!({"name": "longer", "us": 12345.6, "n": 7})];
        assert_eq!(super::render(&rows), "name       us  n\na        1.23  -\nlonger  12346  7\n");
    }
}
