//! The end of a round: with nothing else running, the store must be as good as `status` says.

use fastrand::Rng;

use crate::log::Checked;
use crate::status::Status;
use crate::trial::Trial;

/// A store that needs more remedies than this is being led in a circle.
const MOST_REMEDIES: usize = 10;

impl Trial<'_> {
    /// Returns the status of the healthy store.
    pub fn recover(&self, rng: &mut Rng) -> Checked<Status> {
        self.runner.log.note("all commands have ended; recovering");
        self.audit()?;
        self.follow_remedies()?;
        // A commit settles the writes that were killed, and may finish a killed change of nodes.
        self.put_at_rest(rng)?;
        let status = self.follow_remedies()?;

        let in_use: Vec<_> = status.seats().into_iter().map(|seat| seat.disk).collect();
        self.runner.log.note(format_args!("discarding all disks but {in_use:?}"));
        self.disks.lock().discard_all_but(&in_use);
        self.runner.succeed("scrub vault")?;
        self.audit()?;
        self.settle_model();
        self.read_without_nodes(&status, rng)?;
        Ok(status)
    }

    /// Runs the first remedy that `status` prints, until `status` says healthy.
    fn follow_remedies(&self) -> Checked<Status> {
        let log = &self.runner.log;
        for _ in 0..MOST_REMEDIES {
            let status = Status::ask(&self.runner)?;
            if status.healthy {
                return Ok(status);
            }
            let remedy = status.problems.iter().find_map(|problem| problem.remedy.as_deref());
            let remedy = remedy.and_then(|remedy| remedy.strip_prefix("duplet "));
            let remedy =
                remedy.ok_or_else(|| log.halt("status is not healthy, and has no remedy"))?;
            let word = |word: &str| match word {
                "NEW" => self.disks.lock().buy(),
                _ => word.to_owned(),
            };
            let words: Vec<_> = remedy.split_whitespace().map(word).collect();
            self.runner.totals.count("remedies", &words[0]);
            self.check_report(&self.runner.run(&words.join(" "))?);
        }
        Err(log.halt(format_args!("the store is not healthy after {MOST_REMEDIES} remedies")))
    }

    /// Reads everything with as many nodes unplugged as the store says that it survives.
    fn read_without_nodes(&self, status: &Status, rng: &mut Rng) -> Checked {
        let (log, survives, promised) = (&self.runner.log, status.survives, self.family.survives);
        if survives < promised {
            log.complain(format_args!("a healthy store survives {survives}, not {promised}"));
        }
        let mut unplugged = Vec::new();
        for seat in rng.choose_multiple(status.seats(), survives) {
            log.note(format_args!("unplugging {}", seat.disk));
            unplugged.push((self.disks.lock().unplug(&seat.disk), seat.disk));
            self.runner.totals.count("disks", "unplugged for an audit");
        }
        let audited = self.audit();
        for (place, disk) in unplugged {
            self.disks.lock().plug_in(&place, &disk);
        }
        audited
    }
}
