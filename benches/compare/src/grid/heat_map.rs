//! The SVG heat map: a panel for each sheet, blue where it wins and red where it loses.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::sheet::{CLIFF, Sheet, figure};
use crate::Result;
use crate::results::Metric;

const CELL_WIDTH: i32 = 54;
const CELL_HEIGHT: i32 = 22;
const LABEL_WIDTH: i32 = 110;
const HEADER_HEIGHT: i32 = 74;
const MARGIN: i32 = 12;
/// Room for the titles and the footer, however few patterns there are.
const NARROWEST_PANEL: i32 = 440;
const FOOTER_HEIGHT: i32 = 28;
const FONT: &str = "sans-serif";
const BETTER: RGBColor = RGBColor(0x5b, 0x9b, 0xdc);
const LEVEL: RGBColor = RGBColor(0xf4, 0xf4, 0xf4);
const WORSE: RGBColor = RGBColor(0xe8, 0x62, 0x4f);
/// The colours are strongest from this ratio on, and from its inverse.
const FULL_COLOUR: f64 = 4.0;

/// There is at least one sheet, and all have the same cells.
pub fn draw(sheets: &[Sheet], settings: &str, path: &Path) -> Result<()> {
    let (across, down) = (Metric::ALL.len(), sheets.len() / Metric::ALL.len());
    let panel_width = LABEL_WIDTH + sheets[0].patterns().len() as i32 * CELL_WIDTH + MARGIN;
    let panel_height = HEADER_HEIGHT + sheets[0].lines().count() as i32 * CELL_HEIGHT + MARGIN;
    let width = across as i32 * panel_width.max(NARROWEST_PANEL);
    let height = down as i32 * panel_height;
    let size = (width as u32, (height + FOOTER_HEIGHT) as u32);
    let canvas = SVGBackend::new(path, size).into_drawing_area();
    canvas.fill(&WHITE)?;
    let (body, footer) = canvas.split_vertically(height);
    for (sheet, panel) in sheets.iter().zip(body.split_evenly((down, across))) {
        draw_panel(&panel, sheet)?;
    }
    let note = format!("Lower is better, and a cell over {CLIFF} has a frame. {settings}");
    footer.draw_text(&note, &style(HPos::Center), (width / 2, 10))?;
    Ok(canvas.present()?)
}

fn draw_panel(panel: &DrawingArea<SVGBackend, Shift>, sheet: &Sheet) -> Result<()> {
    let title =
        TextStyle::from((FONT, 20, FontStyle::Bold)).pos(Pos::new(HPos::Left, VPos::Center));
    panel.draw_text(&sheet.title(), &title, (LABEL_WIDTH, 18))?;
    if let Some(mean) = sheet.mean(&sheet.results.rows) {
        panel.draw_text(
            &format!("Geometric mean {mean}"),
            &style(HPos::Left),
            (LABEL_WIDTH, 38),
        )?;
    }
    let left_edges = || (LABEL_WIDTH..).step_by(CELL_WIDTH as usize);
    for (pattern, left) in sheet.patterns().into_iter().zip(left_edges()) {
        let middle = (left + CELL_WIDTH / 2, HEADER_HEIGHT - CELL_HEIGHT / 2);
        panel.draw_text(pattern, &style(HPos::Center), middle)?;
    }
    for ((layout, cells), top) in sheet.lines().zip((HEADER_HEIGHT..).step_by(CELL_HEIGHT as usize))
    {
        let middle = top + CELL_HEIGHT / 2;
        panel.draw_text(layout, &style(HPos::Right), (LABEL_WIDTH - 8, middle))?;
        for (cell, left) in cells.into_iter().zip(left_edges()) {
            let Some(ratio) = cell else { continue };
            let corners = [(left + 1, top + 1), (left + CELL_WIDTH - 1, top + CELL_HEIGHT - 1)];
            panel.draw(&Rectangle::new(corners, colour(ratio).filled()))?;
            if ratio > CLIFF {
                panel.draw(&Rectangle::new(corners, BLACK))?;
            }
            panel.draw_text(
                &figure(ratio),
                &style(HPos::Center),
                (left + CELL_WIDTH / 2, middle),
            )?;
        }
    }
    Ok(())
}

fn colour(ratio: f64) -> RGBColor {
    let end = if ratio < 1.0 { BETTER } else { WORSE };
    let strength = ratio.log(FULL_COLOUR).abs().min(1.0);
    let mix = |from: u8, to: u8| (from as f64 + (to as f64 - from as f64) * strength) as u8;
    RGBColor(mix(LEVEL.0, end.0), mix(LEVEL.1, end.1), mix(LEVEL.2, end.2))
}

fn style(anchor: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, 15)).pos(Pos::new(anchor, VPos::Center))
}
