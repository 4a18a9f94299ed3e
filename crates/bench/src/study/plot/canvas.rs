//! The strokes of a plot, and the frame around them. Lengths are in pixels.

use super::scale::Scale;
use crate::study::metric::Unit;
use crate::text::markup;

pub(super) const WIDTH: f64 = 480.0;
pub(super) const MARGIN: f64 = 10.0;
pub(super) const LINE_HEIGHT: f64 = 17.0;
pub(super) const INK: &str = "#1f2328";
pub(super) const FAINT: &str = "#59636e";
const GRID: &str = "#e3e7eb";

const HATCH_STEP: f64 = 9.0;

pub(super) type Spot = (f64, f64);

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

/// How one system is drawn.
#[derive(Clone, Copy)]
pub(super) struct Pen {
    pub(super) colour: &'static str,
    /// The outline of its marker, as a path from the marker's centre.
    marker: &'static str,
}

impl Pen {
    /// The colours begin with those of Okabe and Ito, which the colour-blind can tell apart.
    pub(super) fn number(index: usize) -> Pen {
        const COLOURS: [&str; 9] = [
            "#0072b2", "#56b4e9", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#444", "#7b52ab",
            "#8c6d31",
        ];
        const MARKERS: [&str; 4] = [
            "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
            "m0-5 5 5-5 5-5-5z",
            "m-3.5-3.5h7v7h-7z",
            "m0-5 4.5 8.5h-9z",
        ];
        Pen { colour: COLOURS[index % COLOURS.len()], marker: MARKERS[index % MARKERS.len()] }
    }
}

/// The rectangle in which the values are drawn.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub(super) left: f64,
    pub(super) right: f64,
    pub(super) top: f64,
    pub(super) bottom: f64,
}

impl Frame {
    pub(super) fn x(self, scale: &Scale, figure: f64) -> f64 {
        self.left + scale.share(figure) * (self.right - self.left)
    }

    pub(super) fn y(self, scale: &Scale, figure: f64) -> f64 {
        self.bottom - scale.share(figure) * (self.bottom - self.top)
    }
}

/// What stands beside a name in a legend. It looks like that system's marks.
#[derive(Clone, Copy)]
pub(super) enum Sample {
    Line,
    Marker { hollow: bool },
    Bar { hatched: bool },
}

/// The viewer chooses the font, so this allows for a wide one, such as DejaVu Sans.
pub(super) fn width_of(text: &str) -> f64 {
    let width = |letter| match letter {
        ' ' | ',' | '.' | ':' | '\'' | '-' | '·' | 'f' | 'i' | 'j' | 'l' | 'r' | 't' => 4.3,
        'm' | 'w' | 'M' | 'W' | '%' => 11.0,
        'A'..='Z' => 8.2,
        _ => 7.4,
    };
    text.chars().map(width).sum()
}

/// A picture that grows downwards.
pub(super) struct Canvas {
    title: String,
    body: String,
    /// How far down it is used.
    pub(super) height: f64,
}

impl Canvas {
    pub(super) fn new(title: &str) -> Canvas {
        let title = markup(title);
        let body = format!(
            "<text x=\"{MARGIN}\" y=\"20\" font-size=\"14\" font-weight=\"bold\">{title}</text>\n"
        );
        Canvas { title, body, height: 26.0 }
    }

    pub(super) fn finish(self) -> String {
        let (Canvas { title, body, .. }, height) = (&self, (self.height + MARGIN).ceil());
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" aria-label=\"{title}\" \
             width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\" fill=\"{INK}\" \
             font-family=\"Helvetica,Arial,sans-serif\" font-size=\"12\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
        )
    }

    /// Adds small print below what is there, on as many lines as it takes.
    pub(super) fn remark(&mut self, text: &str) {
        let mut lines: Vec<String> = Vec::new();
        for word in text.split(' ') {
            match lines.last_mut() {
                Some(line) if width_of(line) + width_of(word) < WIDTH - 2.0 * MARGIN => {
                    *line += &format!(" {word}")
                }
                _ => lines.push(word.to_owned()),
            }
        }
        for line in lines {
            self.text((MARGIN, self.height + LINE_HEIGHT / 2.0), Anchor::Start, FAINT, &line);
            self.height += LINE_HEIGHT;
        }
    }

    /// Adds rows of names below what is there, each beside a sample of its pen.
    pub(super) fn legend(&mut self, entries: &[(String, Pen, Sample)]) {
        let mut x = MARGIN;
        self.height += LINE_HEIGHT + 4.0;
        for &(ref name, pen, sample) in entries {
            let width = 24.0 + width_of(name);
            if x > MARGIN && x + width > WIDTH - MARGIN {
                (x, self.height) = (MARGIN, self.height + LINE_HEIGHT);
            }
            let y = self.height - LINE_HEIGHT / 2.0;
            if let Sample::Bar { hatched } = sample {
                let frame = Frame { left: x, right: x + 20.0, top: y - 5.0, bottom: y + 5.0 };
                self.bar(frame, pen, hatched, name);
            } else {
                self.curve(&[(x, y), (x + 20.0, y)], pen, false);
            }
            if let Sample::Marker { hollow } = sample {
                self.marker((x + 10.0, y), pen, hollow, name);
            }
            self.text((x + 24.0, y), Anchor::Start, INK, name);
            x += width + 12.0;
        }
    }

    /// Upright grid lines with their figures below, but for those that would touch a neighbour.
    pub(super) fn x_axis(&mut self, frame: Frame, scale: &Scale, unit: Unit) {
        let mut free_from = f64::MIN;
        for &tick in &scale.ticks {
            let (x, text) = (frame.x(scale, tick), unit.show(tick));
            self.line((x, frame.top), (x, frame.bottom), GRID);
            if x - width_of(&text) / 2.0 >= free_from {
                self.text((x, frame.bottom + 14.0), Anchor::Middle, FAINT, &text);
                free_from = x + width_of(&text) / 2.0 + 6.0;
            }
        }
        self.height = frame.bottom + 24.0;
    }

    pub(super) fn y_axis(&mut self, frame: Frame, scale: &Scale, unit: Unit) {
        for &tick in &scale.ticks {
            let y = frame.y(scale, tick);
            self.line((frame.left, y), (frame.right, y), GRID);
            self.text((frame.left - 10.0, y), Anchor::End, FAINT, &unit.show(tick));
        }
    }

    /// Upright text at the left edge, centred on `y`.
    pub(super) fn y_title(&mut self, y: f64, text: &str) {
        let (x, text) = (MARGIN + 9.0, markup(text));
        self.body += &format!(
            "<text transform=\"translate({x} {y:.0}) rotate(-90)\" fill=\"{FAINT}\" \
             text-anchor=\"middle\">{text}</text>\n"
        );
    }

    /// The spot is halfway up the letters.
    pub(super) fn text(&mut self, (x, y): Spot, anchor: Anchor, colour: &str, text: &str) {
        let anchor = match anchor {
            Anchor::Start => "",
            Anchor::Middle => " text-anchor=\"middle\"",
            Anchor::End => " text-anchor=\"end\"",
        };
        let (y, text) = (y + 4.0, markup(text));
        self.body +=
            &format!("<text x=\"{x:.0}\" y=\"{y:.0}\" fill=\"{colour}\"{anchor}>{text}</text>\n");
    }

    pub(super) fn line(&mut self, (x1, y1): Spot, (x2, y2): Spot, colour: &str) {
        self.body +=
            &format!("<path d=\"M{x1:.1} {y1:.1} {x2:.1} {y2:.1}\" stroke=\"{colour}\"/>\n");
    }

    /// An upright or a level line, with a stroke across each end.
    pub(super) fn whisker(&mut self, from: Spot, to: Spot, colour: &str) {
        if from == to {
            return;
        }
        let cap = if from.0 == to.0 { "m-3 0h6m-3 0" } else { "m0-3v6m0-3" };
        let ((x1, y1), (x2, y2)) = (from, to);
        self.body += &format!(
            "<path d=\"M{x1:.1} {y1:.1}{cap}L{x2:.1} {y2:.1}{cap}\" stroke=\"{colour}\"/>\n"
        );
    }

    pub(super) fn curve(&mut self, spots: &[Spot], pen: Pen, dashed: bool) {
        let spots = Vec::from_iter(spots.iter().map(|(x, y)| format!("{x:.1},{y:.1}"))).join(" ");
        let dashes = if dashed { " stroke-dasharray=\"6 4\"" } else { "" };
        self.body += &format!(
            "<polyline points=\"{spots}\" fill=\"none\" stroke=\"{}\" stroke-width=\"2\"{dashes}/>\n",
            pen.colour
        );
    }

    pub(super) fn marker(&mut self, (x, y): Spot, pen: Pen, hollow: bool, tooltip: &str) {
        let (Pen { colour, marker }, tooltip) = (pen, markup(tooltip));
        let fill = if hollow { "#fff" } else { colour };
        self.body += &format!(
            "<path d=\"M{x:.1} {y:.1}{marker}\" fill=\"{fill}\" stroke=\"{colour}\" \
             stroke-width=\"1.5\"><title>{tooltip}</title></path>\n"
        );
    }

    /// The hatching is strokes, because a pattern would need a name that is unique in the page.
    pub(super) fn bar(&mut self, frame: Frame, pen: Pen, hatched: bool, tooltip: &str) {
        let (Frame { left, right, top, bottom }, tooltip) = (frame, markup(tooltip));
        let (width, height) = (right - left, bottom - top);
        self.body += &format!(
            "<rect x=\"{left:.1}\" y=\"{top:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" \
             fill=\"{}\"><title>{tooltip}</title></rect>\n",
            pen.colour
        );
        if !hatched {
            return;
        }
        let (stroke, length) = if width > height {
            (format!("l{HATCH_STEP}-{height:.1}m0 {height:.1}"), width)
        } else {
            (format!("l{width:.1}-{HATCH_STEP}m-{width:.1} 0"), height)
        };
        let strokes = stroke.repeat((length / HATCH_STEP) as usize);
        self.body += &format!(
            "<path d=\"M{left:.1} {bottom:.1}{strokes}\" stroke=\"#fff\" stroke-width=\"2\" \
             opacity=\".6\" pointer-events=\"none\"/>\n"
        );
    }
}
