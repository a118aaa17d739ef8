//! How a link stands to aligned cycles.

use super::aligner::networked;
use super::neighbour::Neighbour;
use super::planned::PlannedLink;

/// A link's state, where the router is aligned or its plan has slots. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alignment {
    /// Whether both routers have the same cycles.
    pub is_aligned: bool,
    /// How far our clock is ahead of the neighbour's, if both directions have the same delay.
    pub error: Option<i64>,
    /// d as the aligned clocks see it.
    pub delay: Option<i64>,
    /// The shift in force, and the plan's.
    pub shift: Option<i64>,
    pub planned_shift: Option<u64>,
    /// How much later the neighbour's packets could arrive, with the plan's shift if there is one.
    pub slack: Option<i64>,
    /// The mapping, if the plan's shift is in force.
    pub(super) offset: Option<i64>,
}

/// What a link is judged by, besides its neighbour and its plan.
pub struct Terms {
    /// Ours, if the router is aligned.
    pub lead: Option<i64>,
    pub cycle: i64,
    pub margin: i64,
    /// How unsure the noise on the link makes its delay.
    pub give: i64,
    /// What its round trip has gained since it was planned.
    pub growth: i64,
    /// Whether its mapping was set by hand.
    pub is_manual: bool,
}

impl Alignment {
    pub(super) fn new(
        neighbour: &Neighbour,
        plan: Option<PlannedLink>,
        terms: Terms,
    ) -> Option<Self> {
        let Terms { lead, cycle, margin, give, growth, is_manual } = terms;
        let plan = plan.filter(|it| it.shift.is_some());
        let unaligned = Self { planned_shift: plan.and_then(|it| it.shift), ..Self::default() };
        let (Some(lead), Some(beat), Some(round_trip)) =
            (lead, neighbour.last.beat, neighbour.filter.least_round_trip())
        else {
            return (lead.is_some() || plan.is_some()).then_some(unaligned);
        };
        let delay = networked(neighbour.filter.inward_gap(), [lead, beat.lead], cycle);
        let error = delay - round_trip / 2;
        // However unequal the two directions are, neither may seem to be negative.
        let allowance = cycle / 2 + give;
        let is_aligned =
            neighbour.is_settled() && error.abs() < round_trip / 2 + allowance && !is_manual;
        if !is_aligned {
            let error = neighbour.is_settled().then_some(error);
            return Some(Self { error, ..unaligned });
        }
        let between = lead.wrapping_sub(beat.lead);
        let learned = neighbour.offset.wrapping_add(between);
        let shift = unaligned.planned_shift.map_or(learned, |it| it as i64);
        // On a link that the clocks follow, half of a longer delay can hide in their phases.
        let worst = plan.filter(|_| growth > 0).map_or(delay, |it| delay.max(it.delay + growth));
        let slack =
            shift.saturating_mul(cycle).saturating_sub(worst + i64::from(beat.span_ns) + margin);
        // A d that has moved against the other direction's can be an error of the clocks, which the
        // bounds do not allow for, even if it has become shorter.
        let moved = plan.map_or(0, |it| (error - it.asymmetry()).abs());
        let slack = if moved > allowance { slack.min(allowance - moved) } else { slack };
        // Packets that are ever further behind their cycle would in the end be dropped as expired.
        let is_planned = plan.is_some() && slack > -cycle;
        Some(Self {
            is_aligned,
            error: Some(error),
            delay: Some(delay),
            shift: Some(if is_planned { shift } else { learned }),
            slack: Some(slack),
            offset: is_planned.then(|| shift.wrapping_sub(between)),
            ..unaligned
        })
    }

    /// Whether the plan's slots mean nothing on it.
    pub(super) fn is_astray(&self) -> bool {
        self.planned_shift.is_some() && !self.is_aligned
    }
}
