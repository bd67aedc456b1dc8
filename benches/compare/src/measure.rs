//! Runs jobs on contenders in interleaved rounds, and takes medians of what they print.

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
/// The order rotates with the round, so that drift in the machine's speed favours nobody.
pub fn run_round<'a>(
    round: usize,
    arguments: &[&str],
    runs: impl IntoIterator<Item = (&'a Contender, &'a mut Vec<Readings>)>,
) -> Result<()> {
    let mut runs: Vec<_> = runs.into_iter().collect();
    let first = round % runs.len().max(1);
    runs.rotate_left(first);
    for (contender, readings) in runs {
        readings.push(Readings(contender.run(arguments)?));
    }
    Ok(())
}

/// The median of one figure over at least one run.
pub fn median(runs: &[Readings], figure: impl Fn(&Readings) -> Result<f64>) -> Result<f64> {
    let mut values = runs.iter().map(figure).collect::<Result<Vec<_>>>()?;
    values.sort_by(f64::total_cmp);
    Ok(values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]))
}
