//! Plans a retrained model for the layout, primes and keys that its clients have already.

use std::collections::BTreeMap;
use std::rc::Rc;

use vulkhe::Security;

use super::choice::{Choice, Makings, lacking_bits};
use super::drafts::Drafts;
use super::primes::{Primes, Ring};
use super::requirements::Requirements;
use crate::Result;
use crate::base::text::Short;
use crate::ir::code::Instruction;
use crate::ir::contract::{Contract, Watch};
use crate::ir::keys::special_primes_for;
use crate::ir::packed::Packed;
use crate::passes::layout::{
    Prices, lay_out, with_earlier_ends, with_larger_outputs, without_rotations, without_zeros,
};
use crate::passes::schedule::{Chain, Itinerary, Schedule, schedule};

/// How often a layout is mended, by halving its outputs' scales or by composing rotations.
const MOST_MENDS: usize = 10;

/// What stands in a plan's way. Later kinds come from plans that got further.
#[derive(Debug, Clone)]
enum Obstacle {
    Layout(String),
    Depth {
        needed: usize,
        levels: usize,
    },
    Witness(Watch),
    Scale,
    /// Steps in lanes, each with its level.
    Keys(BTreeMap<usize, usize>),
    Size {
        bits: f64,
    },
    Noise {
        excess: f64,
    },
}

impl Obstacle {
    fn progress(&self) -> u8 {
        match self {
            Self::Layout(_) => 0,
            Self::Depth { .. } => 1,
            Self::Witness(_) => 2,
            Self::Scale => 3,
            Self::Keys(_) => 4,
            Self::Size { .. } => 5,
            Self::Noise { .. } => 6,
        }
    }

    fn reason(self) -> String {
        match self {
            Self::Layout(reason) => reason,
            Self::Depth { needed, levels } => format!("it takes {needed} levels, and requests have {levels}"),
            Self::Witness(Watch::Range) => {
                "it guards more calibrated ranges than replies have witnesses for".into()
            }
            Self::Witness(Watch::Gap) => "it guards more comparisons than replies have witnesses for".into(),
            Self::Scale => "its results cannot be brought to the scales that clients expect".into(),
            Self::Keys(steps) => {
                let name = |(step, level): (usize, usize)| match step {
                    0 => format!("products at level {level}"),
                    _ => format!("a rotation by {step} lanes at level {level}"),
                };
                format!(
                    "clients' keys lack {}",
                    steps.into_iter().take(4).map(name).collect::<Vec<_>>().join(", ")
                )
            }
            Self::Size { bits } => {
                format!("its values are {} times too large for the primes", Short(bits.exp2()))
            }
            Self::Noise { excess } => {
                format!(
                    "it magnifies noise {} times more than the primes and the tolerance allow",
                    Short(excess)
                )
            }
        }
    }
}

struct Fitting<'a> {
    requirements: &'a Requirements<'a>,
    contract: &'a Rc<Contract>,
    furthest: Obstacle,
}

/// The steps that the contract has no key for, each with its highest level.
fn lacking_keys(schedule: &Schedule, contract: &Contract) -> BTreeMap<usize, usize> {
    let (code, triples, mut lacking) = (&schedule.code, schedule.code.triples(), BTreeMap::new());
    for run in code.runs().map(|run| &code.steps[run]) {
        let level = run.iter().fold(0, |highest, step| step.level.max(highest));
        let (steps, level) = match run[0].instruction {
            Instruction::Rescale(operand) if triples[operand] => (vec![0], level + 1),
            Instruction::Relinearize(_) => (vec![0], level),
            _ => (run.iter().flat_map(|step| step.instruction.rotations()).collect(), level),
        };
        if !steps.is_empty() && special_primes_for(&contract.keys, &steps, level).is_none() {
            let absent: Vec<usize> =
                steps.iter().copied().filter(|&own| contract.key_level(own) < Some(level)).collect();
            // Keys that are all there may differ in their special primes.
            for step in if absent.is_empty() { steps } else { absent } {
                lacking.entry(step).and_modify(|highest| *highest = level.max(*highest)).or_insert(level);
            }
        }
    }
    lacking
}

impl Fitting<'_> {
    fn note(&mut self, obstacle: Obstacle) {
        log::debug!("it meets {obstacle:?}");
        if obstacle.progress() > self.furthest.progress() {
            self.furthest = obstacle;
        }
    }

    /// `None` if the chain runs out.
    fn scheduled(
        &self,
        packed: &Packed,
        chain: &Chain,
        itinerary: &Itinerary,
    ) -> Option<Result<Schedule, Obstacle>> {
        let contract = self.contract;
        let mut schedule = schedule(packed, chain, itinerary, self.requirements.output_sizes).ok()?;
        if let Some(&extra) = schedule.witnesses.get(contract.witnesses.len()) {
            return Some(Err(Obstacle::Witness(extra)));
        }
        if !schedule.code.results.iter().map(|result| &result.1).eq(&contract.scales) {
            return Some(Err(Obstacle::Scale));
        }
        let (lacking, bits) =
            (lacking_keys(&schedule, contract), lacking_bits(&schedule, &chain.primes, contract.reply_level));
        schedule.raise_inputs(|input, _| contract.entries[input].0);
        if !lacking.is_empty() {
            return Some(Err(Obstacle::Keys(lacking)));
        }
        Some(if bits > 0.0 { Err(Obstacle::Size { bits }) } else { Ok(schedule) })
    }

    fn choice(
        &mut self,
        packed: &Packed,
        primes: &Primes,
        top: usize,
        itinerary: &Itinerary,
    ) -> Result<Option<Choice>> {
        let (requirements, contract, mut packed) = (self.requirements, self.contract, packed.clone());
        let filled =
            packed.vectors.iter().find_map(|own| Some(contract.entries[own.wire.as_input()?].1 * own.size));
        let plain = (filled.unwrap_or(1.0) / 1.001).log2().ceil().exp2();
        let chain = primes.chain(&contract.parameters, top, requirements.overshoot, plain);
        let chain = Chain { contract: Some(Rc::clone(contract)), ..chain };
        for _ in 0..MOST_MENDS {
            requirements.pulse.beat()?;
            let obstacle = match self.scheduled(&packed, &chain, itinerary) {
                None => break,
                Some(Err(obstacle)) => obstacle,
                Some(Ok(schedule)) => {
                    let makings = Makings {
                        packed: Rc::new(packed),
                        primes,
                        parameters: contract.parameters.clone(),
                        chain: &chain,
                        schedule,
                        reply_level: contract.reply_level,
                        spare_levels: 0,
                    };
                    let mut choice = Choice::new(requirements, makings);
                    choice.verdict = choice.verdict_for(requirements)?;
                    let excess = choice.excess(requirements);
                    self.note(Obstacle::Noise { excess });
                    return Ok((excess <= 1.0).then_some(choice));
                }
            };
            self.note(obstacle.clone());
            packed = match obstacle {
                Obstacle::Scale => with_larger_outputs(packed),
                Obstacle::Keys(lacking) if itinerary.refreshes_nothing() => {
                    let Some(mended) = without_rotations(packed, &lacking, contract) else { break };
                    mended
                }
                _ => break,
            };
        }
        Ok(None)
    }

    /// On the fewest levels that will do, as they are the quickest.
    fn on_chain(&mut self, drafts: &mut Drafts, primes: &Primes) -> Result<Option<Choice>> {
        let sent = self.contract.entries.iter().fold(primes.floor, |highest, entry| entry.0.max(highest));
        let (packed, least) = (Rc::clone(&drafts.packed), primes.floor + drafts.depth);
        self.note(Obstacle::Depth { needed: drafts.depth, levels: sent - primes.floor });
        let mut ways: Vec<(usize, Itinerary)> = Vec::new();
        if primes.refreshing.is_some() {
            let drafts = drafts.refreshing(primes.top - primes.floor, self.requirements);
            ways.extend(drafts.iter().map(|draft| (primes.top, draft.itinerary.clone())));
        }
        // Real primes can take a level less than a draft, or one more.
        let tops = least.saturating_sub(1).max(primes.floor)..=sent.min(least + 2);
        ways.extend(
            drafts.straight.iter().flat_map(|draft| tops.clone().map(|top| (top, draft.itinerary.clone()))),
        );
        let mut choices = ways.iter().map(|(top, itinerary)| self.choice(&packed, primes, *top, itinerary));
        choices.find_map(Result::transpose).transpose()
    }
}

pub(super) fn fit(requirements: &Requirements<'_>, contract: &Rc<Contract>) -> Result<Choice> {
    let security = if requirements.insecure_degree.is_some() { Security::None } else { Security::Bits128 };
    let chains = Ring { degree: contract.parameters.degree(), security }.chains_of(contract);
    let unplaced = Obstacle::Layout(format!("it does not fit in {} lanes", contract.lanes));
    let (mut fitting, filled) =
        (Fitting { requirements, contract, furthest: unplaced }, without_zeros(requirements.graph));
    let mut is_first = true;
    for graph in [requirements.graph].into_iter().chain(&filled) {
        for prices in [Prices::FAST, Prices::FRUGAL] {
            let beat = || requirements.pulse.beat();
            let Some(packed) =
                lay_out(graph, requirements.forests, (contract.lanes, prices), Some(contract), beat)?
            else {
                continue;
            };
            let drafts = with_earlier_ends(packed, contract).map(|packed| Drafts::new(packed, requirements));
            if let (Err(reason), true) = (&drafts, std::mem::take(&mut is_first)) {
                fitting.furthest = Obstacle::Layout(reason.clone());
            }
            let Ok(Some(mut drafts)) = drafts else { continue };
            for primes in &chains {
                if let Some(choice) = fitting.on_chain(&mut drafts, primes)? {
                    return Ok(choice);
                }
            }
        }
    }
    Err(Contract::broken(fitting.furthest.reason()))
}
