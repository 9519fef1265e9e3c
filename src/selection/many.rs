//! The choice for a large table: a contest among the methods that scale, on a sample of held-out sites.

use super::AutoEmulator;
use super::choice::{Choice, Standing, Tally};
use super::few::{warps_in_words, warps_of};
use super::pilot::{Pilot, choices};
use super::warped::learned_member;
use crate::data::{Metric, Points, Runs, Sites};
use crate::geometry::{Search, Tree};
use crate::pipeline::{Caution, Member, Method, Pipeline};
use crate::prediction::{Marginals, Prediction};
use crate::random::Random;
use crate::runtime::Job;
use crate::stationary::{Estimate, ProcessSettings};
use crate::warp::{InputWarp, OutputWarp, Warps};
use crate::{Emulator, Error, Form, LocalGP, LocallyInducedGP, Result, ScaledVecchia, Setting};

/// A clear loser is dropped after this many held-out sites, or after three times as many.
const FIRST_LOOK: usize = 250;
const MOST_HELD_OUT: usize = 2000;
/// In standard errors: the lead that takes the win from an earlier candidate, and the one that drops a rival.
const CLEAR_LEAD: f64 = 2.0;
const DECISIVE_LEAD: f64 = 4.0;
/// The sites on which warps must first show promise.
const PILOT_SITES: usize = 250;

struct Candidate {
    method: Method,
    /// Where its warps start, if it has any.
    start: Option<Estimate>,
    /// A Vecchia model is fitted to all the runs, and can leave a site out of its neighbours. A local one is fitted
    /// without the held-out sites, as is any model if whole clusters must be held out.
    fitted: Option<Member>,
    tally: Tally,
    /// Why it left the contest.
    exit: Option<String>,
}

impl Candidate {
    fn new(method: Method, start: Option<Estimate>) -> Self {
        Self { method, start, fitted: None, tally: Tally::default(), exit: None }
    }

    fn fit(&self, runs: &Runs, job: &Job) -> Result<Member> {
        if let Some(start) = &self.start {
            return learned_member(&self.method, warps_of(start), runs, start, job);
        }
        self.method.fit(runs.sites.clone(), job).map(bare)
    }

    fn sees_all(&self, runs: &Runs) -> bool {
        matches!(self.method, Method::Vecchia(_)) && runs.sites.clusters.is_none()
    }

    /// Scores a `batch` of the `held_out` sites.
    fn score(&mut self, runs: &Runs, held_out: &[usize], batch: &[usize], job: &Job) -> Result<()> {
        let member = match self.fitted.take() {
            Some(member) => member,
            None if self.sees_all(runs) => self.fit(runs, job)?,
            None => self.fit(&runs.select(&runs.sites.split_around(held_out).1), job)?,
        };
        let sites = runs.sites.select(batch);
        job.begin("comparing", Some(batch.len()));
        let prediction = match &member.core {
            Emulator::Vecchia(core) if self.sees_all(runs) => {
                Prediction::of_marginals(Marginals(vec![member.part(core.leave_out(batch, job)?)]), job)?
            }
            core if member.warps == Warps::default() => core.predicts().distribution(&sites.x, job)?,
            core => {
                let rows = core.fitted().moments(&member.inputs.apply(&sites.x), job)?;
                Prediction::of_marginals(Marginals(vec![member.part(rows)]), job)?
            }
        };
        self.fitted = Some(member);
        self.tally.add(&prediction, &sites)
    }

    /// Takes an error as this candidate's failure, unless it is the user's interruption.
    fn fail(&mut self, error: Error) -> Result<()> {
        if matches!(error, Error::Interrupted) {
            return Err(error);
        }
        self.exit = Some(format!("failed: {error}"));
        Ok(())
    }

    fn score_so_far(&self) -> f64 {
        self.tally.summary().score.unwrap_or(f64::NEG_INFINITY)
    }

    fn has_larger_errors_than(&self, other: &Self) -> bool {
        self.tally.summary().rmse > other.tally.summary().rmse
    }

    fn standing(&self, chosen: bool) -> Standing {
        let status = if chosen { "chosen" } else { self.exit.as_deref().unwrap_or("finished") };
        Standing {
            method: self.method.name().into(),
            variant: Vec::from_iter(self.start.iter().flat_map(warps_in_words)).join(", "),
            weight: f64::from(chosen),
            status: status.into(),
            held_out: self.tally.summary(),
        }
    }
}

/// The mean of the paired differences, in standard errors.
fn lead(values: &[f64], others: &[f64]) -> f64 {
    let differences = ndarray::Array1::from_iter(values.iter().zip(others).map(|(value, other)| value - other));
    let largest = differences.fold(f64::MIN_POSITIVE, |largest, difference| largest.max(difference.abs()));
    let differences = differences / largest;
    differences.sum() / (differences.var(0.0) * differences.len() as f64 + 1e-12).sqrt()
}

/// Whether much of the design's box is far from any run, compared with the spacing of the runs.
fn has_gaps(sites: &Sites, seed: u32, job: &Job) -> Result<bool> {
    const PROBES: usize = 300;
    let mut random = Random::new(seed, "gaps");
    let ranges =
        Vec::from_iter(sites.ranges().into_iter().map(|range| if range.is_normal() { range } else { f64::INFINITY }));
    let cube = Metric::new(&ranges).apply(&sites.x.select(&random.subset(sites.len(), 100_000)), &sites.x.bounds().0);
    let tree = Tree::new(&cube, cube.len(), job)?;
    let typical_distance = |probes: Points| -> Result<f64> {
        let second_nearest =
            |search: &mut Search, i: usize| Ok(search.nearest(&tree, probes.row(i), 2)[1].squared_distance());
        let mut squares = job.map(0..PROBES, Search::default, second_nearest)?;
        Ok(squares.select_nth_unstable_by(PROBES * 9 / 10, f64::total_cmp).1.sqrt())
    };
    let spacing = typical_distance(cube.select(&Vec::from_iter(0..PROBES)))?;
    let anywhere = Points::new(cube.dim(), (0..PROBES * cube.dim()).map(|_| random.uniform()).collect());
    Ok(typical_distance(anywhere)? > 3.0 * spacing)
}

/// The pilot's best warps, if they clearly beat none.
fn promising_warps(runs: &Runs, seed: u32, job: &Job) -> Result<Option<Estimate>> {
    let choices = choices(runs, &Warps::auto(), &[Form::Radial])?;
    let pilot = Pilot::new(runs, PILOT_SITES, &ProcessSettings::free(), &choices, seed, job)?;
    let (best, mut plain) =
        (pilot.best(), pilot.trials.iter().filter(|trial| warps_of(&trial.estimate) == Warps::default()));
    let losses = best.left_out.losses(&pilot.judged);
    let clear = plain.all(|trial| lead(&trial.left_out.losses(&pilot.judged), &losses) > CLEAR_LEAD);
    Ok(clear.then(|| best.estimate.clone()))
}

/// The plausible methods, the one to keep in a tie first, and any remark on those left out.
fn shortlist(runs: &Runs, seed: u32, job: &Job) -> Result<(Vec<Candidate>, Option<&'static str>)> {
    let vecchia = Method::Vecchia(ScaledVecchia::params().form(Setting::Auto).noise(Setting::Auto).random_state(seed));
    let mut candidates = vec![Candidate::new(vecchia.clone(), None)];
    candidates.extend(promising_warps(runs, seed, job)?.map(|start| Candidate::new(vecchia, Some(start))));
    if runs.sites.known_noise.is_some() {
        return Ok((candidates, Some("the local methods can't use known noise variances")));
    }
    if has_gaps(&runs.sites, seed, job)? {
        return Ok((
            candidates,
            Some("the local methods were left out: the runs have wide gaps, which they cross badly"),
        ));
    }
    if runs.sites.has_scatter() {
        candidates.push(Candidate::new(Method::Induced(LocallyInducedGP::params().random_state(seed)), None));
    }
    candidates.push(Candidate::new(Method::Local(LocalGP::params().random_state(seed)), None));
    Ok((candidates, None))
}

fn drop_losers(candidates: &mut [Candidate]) {
    let running = candidates.iter().filter(|each| each.exit.is_none());
    let Some(leader) =
        running.max_by(|a, b| a.score_so_far().total_cmp(&b.score_so_far())).map(|each| each.tally.clone())
    else {
        return;
    };
    for each in candidates.iter_mut().filter(|each| each.exit.is_none()) {
        if lead(&leader.scores, &each.tally.scores) > DECISIVE_LEAD
            && lead(&each.tally.squared_errors, &leader.squared_errors) > 0.0
        {
            (each.exit, each.fitted) = (Some("dropped early".into()), None);
        }
    }
}

/// The place of the winner, if any candidate is still running.
///
/// A later candidate takes the lead only if its score is clearly higher and its errors are no larger: a better score
/// can come from the variances alone, and then isn't worth a worse mean.
fn winner(candidates: &[Candidate]) -> Option<usize> {
    (0..candidates.len()).filter(|&k| candidates[k].exit.is_none()).reduce(|best, next| {
        let (leader, rival) = (&candidates[best], &candidates[next]);
        let overtakes =
            lead(&rival.tally.scores, &leader.tally.scores) > CLEAR_LEAD && !rival.has_larger_errors_than(leader);
        if overtakes { next } else { best }
    })
}

fn explain(winner: &Candidate, mut others: Vec<Candidate>, remark: Option<&str>) -> Choice {
    others.sort_by(|a, b| a.exit.is_some().cmp(&b.exit.is_some()).then(b.score_so_far().total_cmp(&a.score_so_far())));
    let reason =
        match others.first().filter(|rival| rival.exit.is_none() && rival.score_so_far() > winner.score_so_far()) {
            None => format!("it has the best score on {} held-out sites", winner.tally.scores.len()),
            Some(rival) => {
                let objection =
                    if rival.has_larger_errors_than(winner) { "with larger errors" } else { "within chance" };
                format!("the next on the leaderboard scores higher, but {objection}")
            }
        };
    let leaderboard = [winner.standing(true)].into_iter().chain(others.iter().map(|each| each.standing(false)));
    let reasons = [reason].into_iter().chain(remark.map(String::from));
    Choice::new(leaderboard.collect(), reasons.collect(), winner.tally.summary())
}

pub(super) fn choose(runs: Runs, seed: u32, job: &Job) -> Result<AutoEmulator> {
    let (candidates, remark) = shortlist(&runs, seed, job)?;
    let (member, choice) = contest(&runs, candidates, remark, seed, job)?;
    let emulator = if member.warps == Warps::default() { member.core } else { Pipeline::single(runs, member).into() };
    Ok(AutoEmulator { emulator: with_caution(emulator, job)?, choice })
}

/// A winner, with more variance between the levels of any input that has few. Gaps need none: a Vecchia model has a
/// calibration of its own across them, and the local ones don't compete.
pub(super) fn with_caution(winner: Emulator, job: &Job) -> Result<Emulator> {
    let caution = Caution::new(winner.fitted(), false, job)?;
    if caution.is_none() {
        return Ok(winner);
    }
    let (runs, member) = match winner {
        Emulator::Pipeline(pipeline) => (pipeline.runs.clone(), pipeline.members[0].clone()),
        core => (Runs::from(core.sites().clone()), bare(core)),
    };
    Ok(Pipeline::single(runs, Member { caution, ..member }).into())
}

fn bare(core: Emulator) -> Member {
    let (warps, inputs) = (Warps::default(), InputWarp::none(core.n_inputs()));
    Member { warps, inputs, core, output: OutputWarp::NONE, caution: Caution::default(), weight: 1.0 }
}

/// A candidate that fails is marked, and the rest go on.
fn contest(
    runs: &Runs,
    mut candidates: Vec<Candidate>,
    remark: Option<&str>,
    seed: u32,
    job: &Job,
) -> Result<(Member, Choice)> {
    let judged = runs.sites.judged();
    let drawn = Random::new(seed, "contest").subset(judged.len(), judged.len().div_ceil(5).min(MOST_HELD_OUT));
    let held_out = Vec::from_iter(drawn.into_iter().map(|place| judged[place]));
    let cuts = [0, FIRST_LOOK, 3 * FIRST_LOOK, usize::MAX].map(|cut| cut.min(held_out.len()));
    for batch in cuts.windows(2).map(|ends| &held_out[ends[0]..ends[1]]).filter(|batch| !batch.is_empty()) {
        for each in candidates.iter_mut().filter(|each| each.exit.is_none()) {
            each.score(runs, &held_out, batch, job).or_else(|error| each.fail(error))?;
        }
        drop_losers(&mut candidates);
    }
    while let Some(place) = winner(&candidates) {
        let best = &mut candidates[place];
        match best.fitted.take().filter(|_| best.sees_all(runs)).map_or_else(|| best.fit(runs, job), Ok) {
            Ok(member) => return Ok((member, explain(&candidates.remove(place), candidates, remark))),
            Err(error) => best.fail(error)?,
        }
    }
    let failures = candidates.iter().map(|each| format!("{} {}", each.method.name(), each.standing(false).status));
    Err(Error::Input(format!("no method could be fitted: {}", Vec::from_iter(failures).join("; "))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_candidate_is_reported_and_the_fit_goes_on() {
        let x = Random::new(0, "test").points(60, 2);
        let runs = Runs::from(Sites::single_runs(x.clone(), x.rows().map(|x| x[0] * x[1]).collect()));
        let failing = || Candidate::new(Method::Local(LocalGP::params().n_start(0)), None);
        let sound = Candidate::new(Method::Vecchia(ScaledVecchia::params()), None);
        let (_, choice) = contest(&runs, vec![failing(), sound], None, 0, &Job::default()).unwrap();
        let board = Vec::from_iter(choice.leaderboard.iter().map(|line| (line.method.as_str(), line.status.as_str())));
        assert_eq!(board, [("ScaledVecchia", "chosen"), ("LocalGP", "failed: n_start must be from 1 to 1000; got 0")]);
        let error = contest(&runs, vec![failing()], None, 0, &Job::default()).unwrap_err().to_string();
        assert!(error.starts_with("no method could be fitted: LocalGP failed: n_start"), "{error}");
    }
}
