//! Figures beside what they should be, as text and as a picture.

use std::fmt;

pub struct Goal {
    what: String,
    /// `None` if the peer is absent.
    measured: Option<f64>,
    wanted: f64,
    is_least: bool,
}

impl Goal {
    /// A ratio of two rates.
    pub fn at_least(what: &str, ratio: impl Into<Option<f64>>, wanted: f64) -> Self {
        Self { what: what.to_owned(), measured: ratio.into(), wanted, is_least: true }
    }

    pub fn at_most(what: &str, cost: impl Into<Option<f64>>, wanted: f64) -> Self {
        Self { is_least: false, ..Self::at_least(what, cost, wanted) }
    }

    fn is_met(&self, measured: f64) -> bool {
        if self.is_least { measured >= self.wanted } else { measured <= self.wanted }
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (figure, verdict) = match self.measured {
            Some(measured) => {
                (format!("{measured:.2}"), if self.is_met(measured) { "met" } else { "MISSED" })
            }
            None => ("-".to_owned(), "not measured: the peer is ABSENT"),
        };
        let bound = if self.is_least { "least" } else { "most" };
        write!(f, "{:66}{figure:>8}   at {bound} {}, {verdict}", self.what, self.wanted)
    }
}

/// A bar for each ratio, scaled so that every goal is on one line.
pub fn plot(goals: &[Goal]) -> String {
    const LEFT: f64 = 390.0;
    const GOAL: f64 = 200.0;
    let ratios = goals.iter().filter(|goal| goal.is_least).filter_map(|goal| Some((goal, goal.measured?)));
    let mut rows = String::new();
    let mut y = 30;
    for (goal, ratio) in ratios {
        let width = (ratio / goal.wanted).min(1.6) * GOAL;
        let middle = y + 15;
        let colour = if goal.is_met(ratio) { "#2f7d4f" } else { "#c2742b" };
        rows += &format!(
            "<text x='{}' y='{middle}' text-anchor='end'>{}</text>\n\
             <rect x='{LEFT}' y='{y}' width='{width:.0}' height='20' fill='{colour}'/>\n\
             <text x='{:.0}' y='{middle}'>{ratio:.2} (goal {})</text>\n",
            LEFT - 10.0,
            goal.what,
            LEFT + width.max(GOAL) + 8.0,
            goal.wanted
        );
        y += 30;
    }
    let line = LEFT + GOAL;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 840 {y}' font-family='sans-serif' font-size='12'>\n\
         <rect width='840' height='{y}' fill='white'/>\n{rows}\
         <path d='M{line} 22V{y}' stroke='black' stroke-dasharray='4'/>\n\
         <text x='{line}' y='16' text-anchor='middle'>goal</text>\n</svg>\n"
    )
}

#[test]
fn a_goal_is_met_missed_or_not_measured() {
    let verdict = |goal: Goal| goal.to_string().rsplit(' ').next().map(str::to_owned);
    let goals = [
        Goal::at_least("", 2.0, 2.0),
        Goal::at_least("", 1.99, 2.0),
        Goal::at_most("", 0.9, 1.0),
        Goal::at_most("", 1.1, 1.0),
        Goal::at_least("", None, 2.0),
    ];
    assert_eq!(plot(&goals).matches("height='20'").count(), 2);
    assert_eq!(goals.map(verdict).map(Option::unwrap), ["met", "MISSED", "met", "MISSED", "ABSENT"]);
}
