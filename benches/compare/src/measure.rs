//! Runs jobs on contenders in interleaved rounds, and reads what they print.

use crate::Result;
use crate::contender::Contender;

pub const MIB: f64 = (1 << 20) as f64;

/// What one process printed: names and values, in turn.
#[derive(Clone)]
pub struct Readings(pub String);

impl Readings {
    pub fn text(&self, name: &str) -> Result<&str> {
        let mut words = self.0.split_whitespace().skip_while(|word| *word != name);
        Ok(words.nth(1).ok_or(format!("no {name} in the output {:?}", self.0))?)
    }

    pub fn number(&self, name: &str) -> Result<f64> {
        Ok(self.text(name)?.parse()?)
    }
}

/// Runs the program once on each contender, and appends to that contender's entry in `runs`.
/// The order is random, so that neither drift nor what the previous run left behind favours anyone.
pub fn run_round(
    arguments: &[&str],
    mut runs: Vec<(&Contender, &mut Vec<Readings>)>,
) -> Result<()> {
    fastrand::shuffle(&mut runs);
    for (contender, readings) in runs {
        readings.push(Readings(contender.run(arguments)?));
    }
    Ok(())
}

/// Panics if there are no values.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
