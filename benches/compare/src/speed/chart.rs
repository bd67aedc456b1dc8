//! The SVG chart: a panel of bars for each group and metric, with blockpool in colour.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::Result;
use crate::contender::Role;
use crate::ratio::Ratio;
use crate::results::{Metric, Results, ratio};

const WIDTH: u32 = 920;
const BAR_PITCH: u32 = 26;
const PANEL_PADDING: u32 = 56;
const FOOTER_HEIGHT: u32 = 28;
const FONT: &str = "sans-serif";
const SUBJECT_COLOUR: RGBColor = RGBColor(0x1f, 0x6f, 0xc4);
const PEER_COLOUR: RGBColor = RGBColor(0xb4, 0xba, 0xc2);

struct Bar<'a> {
    name: &'a str,
    ratio: Ratio,
    colour: RGBColor,
}

/// The floor is left out, since its means cover fewer workloads.
pub fn draw(results: &Results, settings: &str, path: &Path) -> Result<()> {
    let shown: Vec<_> = (results.with_role(Role::Subject).map(|index| (index, SUBJECT_COLOUR)))
        .chain(results.with_role(Role::Peer).map(|index| (index, PEER_COLOUR)))
        .collect();
    let groups = results.groups().count();
    let height = groups as u32 * (shown.len() as u32 * BAR_PITCH + PANEL_PADDING);
    let canvas = SVGBackend::new(path, (WIDTH, height + FOOTER_HEIGHT)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let (body, footer) = canvas.split_vertically(height);

    let panels = body.split_evenly((groups, Metric::ALL.len()));
    for ((group, rows), panels) in results.groups().zip(panels.chunks(Metric::ALL.len())) {
        for (metric, panel) in Metric::ALL.into_iter().zip(panels) {
            let bar = |&(index, colour)| {
                let ratio = ratio(rows, metric, index, results.baseline)?;
                Some(Bar { name: results.name(index), ratio, colour })
            };
            let bars = shown.iter().filter_map(bar).collect();
            draw_panel(panel, &format!("{}: {group}", metric.name()), bars)?;
        }
    }
    let baseline = results.name(results.baseline);
    let note = format!(
        "Geometric means relative to {baseline}, with 95% intervals; shorter is better. {settings}"
    );
    footer.draw_text(&note, &label_style(HPos::Center), (WIDTH as i32 / 2, 10))?;
    Ok(canvas.present()?)
}

fn draw_panel(
    panel: &DrawingArea<SVGBackend, Shift>,
    title: &str,
    mut bars: Vec<Bar>,
) -> Result<()> {
    // The vertical axis points up, so this puts the best at the top.
    bars.sort_by(|a, b| b.ratio.value.total_cmp(&a.ratio.value));
    let end = |bar: &Bar| bar.ratio.interval.map_or(bar.ratio.value, |(_, high)| high);
    let longest = bars.iter().map(end).fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(panel)
        .caption(title, (FONT, 20, FontStyle::Bold))
        .margin(12)
        .margin_left(150)
        .margin_right(50)
        .build_cartesian_2d(0.0..longest, 0.0..bars.len() as f64)?;
    for (position, bar) in bars.iter().enumerate() {
        let middle = position as f64 + 0.5;
        let corners = [(0.0, middle - 0.36), (bar.ratio.value, middle + 0.36)];
        chart.draw_series([Rectangle::new(corners, bar.colour.filled())])?;
        let whisker = |(low, high)| PathElement::new([(low, middle), (high, middle)], BLACK);
        chart.draw_series(bar.ratio.interval.map(whisker))?;
        let label = |x, text, offset, anchor| {
            EmptyElement::at((x, middle)) + Text::new(text, (offset, 0), label_style(anchor))
        };
        chart.draw_series([
            label(0.0, bar.name.to_owned(), -8, HPos::Right),
            label(end(bar), format!("{:.2}", bar.ratio.value), 6, HPos::Left),
        ])?;
    }
    Ok(())
}

fn label_style(anchor: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, 16)).pos(Pos::new(anchor, VPos::Center))
}
