//! Finds the rows whose inner product with an encrypted query is above a threshold, or gives every row's score. The rows
//! are encrypted, or the server's own, and stay on its disk.
//!
//! ```
//! use vulkhe_program::similarity::{Index, Query, Search, Searcher, Wanted};
//! use vulkhe_program::{Client, Tensor};
//!
//! let search = Search::new(2, 100).threshold(0.5).payloads(1, 1000);
//! # let search = search.insecure_degree(2048);
//! let (client, folder) = (Client::new(&search.plan()?)?, tempfile::tempdir()?);
//! let index = Index::create(folder.path(), client.interface())?;
//! index.add(&client, &Tensor::from([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]]), &[7, 8, 9])?;
//!
//! let searcher = Searcher::new(&client.evaluation_keys()?)?;
//! let answer = searcher.search(&index, &Query::new(&client, &[1.0, 0.0], Wanted::Matches)?)?;
//! let matches = answer.matches(&client)?;
//! assert_eq!((matches.rows, matches.payloads), (vec![0, 2], vec![7, 9]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod answer;
mod block;
mod catalogue;
mod circuit;
mod clear;
mod index;
mod planning;
mod query;
mod reading;
mod report;
mod rows;
mod searcher;
mod shelf;
mod step;

pub use answer::Answer;
pub use index::Index;
pub use planning::Search;
pub use query::{Query, Wanted};
pub use reading::{Matches, Scores};
pub use report::SearchPlan;
#[doc(hidden)]
pub use rows::check_rows;
pub use rows::encrypt_rows;
pub use searcher::Searcher;
#[doc(hidden)]
pub use shelf::Shelf;
