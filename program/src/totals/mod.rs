//! Statistics over the records of many senders. Each sender encrypts the sums of its own records, a server adds those up
//! with no key, and one client decrypts the total. Sums are of whole numbers, so they are exact, carry no noise, and cannot
//! overflow within the stated number of records.
//!
//! ```
//! use vulkhe_program::totals::{Statistic, Total, Totals};
//! use vulkhe_program::{Client, Column, Encryptor, Tensor};
//!
//! let columns = [Column::new("age").range(0.0, 120.0), Column::new("region").categories(&["north", "south"])];
//! let interface = Totals::of_table(&columns, 10_000).statistic("age", Statistic::mean().of("age").by("region")).plan()?;
//! let client = Client::new(&interface)?;
//!
//! let (key, mut total) = (client.public_key()?, Total::new(&client.public_key()?)?);
//! for records in [Tensor::from([[30.0, 0.0], [41.0, 1.0]]), Tensor::from([[50.0, 0.0]])] {
//!     total.add(&Encryptor::new(&interface, &key)?.encrypt(&[&records])?)?;
//! }
//! assert_eq!(total.decrypt(&client)?["age"].values(), [40.0, 41.0]);
//! # Ok::<(), vulkhe_program::Error>(())
//! ```

mod planning;
mod results;
mod total;

pub use planning::{Statistic, Totals};
pub use results::{StatisticPlan, TotalsPlan};
pub use total::Total;
