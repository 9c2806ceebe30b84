use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::metric;
use crate::model::{AgentEvent, Interval, Reading, Sample, Subject, Value};

struct Opened {
    spool: Spool,
    status: Shared<SpoolStatus>,
    reports: mpsc::Receiver<(Subject, Report)>,
    _directory: DataDir,
}

fn open_with(path: &Path, max_size: u64, replay_window: Duration) -> Opened {
    let (directory, status) = (DataDir::claim(path).unwrap(), Shared::default());
    let (sender, reports) = mpsc::channel(16);
    let spool = Spool::open(&directory, Limits { max_size, replay_window }, status.clone(), sender).unwrap();
    Opened { spool, status, reports, _directory: directory }
}

fn open(path: &Path) -> Opened {
    open_with(path, 1 << 30, Duration::ZERO)
}

fn reading(number: i64) -> Record {
    let samples = vec![Sample::new(metric!("Counter/1"), Value::integer(number))];
    Record::Reading(Arc::new(Reading {
        time: Timestamp::from_second(1_772_366_400 + number).unwrap(),
        samples,
    }))
}

fn interval(number: i64) -> Record {
    Record::Interval(Arc::new(Interval::example(number)))
}

fn backlog(spool: &mut Spool, rewind: bool) -> Vec<Record> {
    let (epoch, mut after, mut records) = (spool.begin(rewind), Place::default(), Vec::new());
    loop {
        let fetched = spool.fetch(epoch, after).blocking_recv().unwrap();
        records.extend(fetched.blocks.into_iter().flat_map(|(_, records)| records).map(|(_, record)| record));
        after = fetched.after;
        if !fetched.more {
            return records;
        }
    }
}

fn trouble(opened: &mut Opened) -> String {
    match opened.reports.try_recv().unwrap() {
        (_, Report::Record(Record::Event(_, event))) => event.text,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_restart_keeps_what_was_not_confirmed_and_its_cursor() {
    let dir = tempfile::tempdir().unwrap();
    let mut first = open(dir.path());
    let epoch = first.spool.begin(false);
    let confirmed = first.spool.add("m", &reading(1), Some(epoch));
    first.spool.seal();
    first.spool.add("m", &reading(2), Some(epoch));
    first.spool.set("cursor", "17".into());
    first.spool.confirm(confirmed);
    first.spool.seal();
    assert!(
        first.spool.fetch(epoch, Place::default()).blocking_recv().unwrap().blocks.is_empty(),
        "live data is not backlog"
    );
    drop(first);

    let mut second = open(dir.path());
    assert_eq!(backlog(&mut second.spool, false), [reading(2)]);
    assert_eq!(second.spool.get("cursor"), Some("17"));
}

/// The records that a power cut would leave now. It makes no commit.
fn on_disk(spool: &Spool) -> Vec<Record> {
    let fetched = spool.fetch(Epoch(0), Place::default()).blocking_recv().unwrap();
    fetched.blocks.into_iter().flat_map(|(_, records)| records).map(|(_, record)| record).collect()
}

/// A spool that gets one live reading before each tick.
struct Ticking {
    opened: Opened,
    epoch: Epoch,
    folder: tempfile::TempDir,
}

impl Ticking {
    fn new(replay_window: Duration) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut opened = open_with(folder.path(), 1 << 30, replay_window);
        Self { epoch: opened.spool.begin(false), opened, folder }
    }

    /// The broker confirms the reading right after the tick, or never. Returns its block.
    fn tick(&mut self, number: i64, is_confirmed: bool) -> BlockId {
        let spool = &mut self.opened.spool;
        let block = spool.add("m", &reading(number), Some(self.epoch));
        spool.tick();
        assert!(!spool.is_open(block));
        if is_confirmed {
            spool.confirm(block);
        }
        block
    }

    /// The size of the write-ahead log, which every commit adds to.
    fn written(&self) -> u64 {
        on_disk(&self.opened.spool);
        std::fs::metadata(self.folder.path().join("spool.db-wal")).unwrap().len()
    }
}

#[test]
fn what_the_broker_confirms_within_a_tick_is_never_written_even_after_a_slow_answer() {
    let mut rig = Ticking::new(Duration::ZERO);
    let late = rig.tick(1, false);
    rig.tick(2, true);
    rig.opened.spool.confirm(late);
    (3..6).for_each(|number| _ = rig.tick(number, true));
    let before = rig.written();
    (6..100).for_each(|number| _ = rig.tick(number, true));
    assert_eq!((rig.written(), on_disk(&rig.opened.spool)), (before, vec![]));
}

#[test]
fn whatever_is_unconfirmed_is_on_disk_after_two_ticks() {
    let (mut rig, mut random) = (Ticking::new(Duration::ZERO), fastrand::Rng::with_seed(1));
    let mut owed = Vec::new();
    for number in 0..60 {
        let (is_confirmed, has_backlog, mut due) = (random.bool(), random.u8(..4) == 0, owed.clone());
        if has_backlog {
            rig.opened.spool.add("m", &reading(-number - 1), None);
        }
        rig.tick(number, is_confirmed);
        owed.extend(
            [(!is_confirmed, number), (has_backlog, -number - 1)].iter().filter(|it| it.0).map(|it| it.1),
        );
        let stored = on_disk(&rig.opened.spool);
        due.retain(|number| !stored.contains(&reading(*number)));
        assert!(due.is_empty(), "at tick {number}, {due:?} are not stored");
    }
}

#[test]
fn a_value_is_stored_only_with_the_live_records_that_came_before_it() {
    let mut rig = Ticking::new(Duration::ZERO);
    rig.opened.spool.set("cursor", "1".into());
    rig.tick(1, false);
    assert_eq!(on_disk(&rig.opened.spool), [reading(1)]);
}

#[test]
fn a_replay_window_is_on_disk_however_soon_the_broker_confirms() {
    let mut rig = Ticking::new(Duration::from_secs(60));
    (1..=4).for_each(|number| _ = rig.tick(number, true));
    drop(rig.opened);
    let mut again = open_with(rig.folder.path(), 1 << 30, Duration::from_secs(60));
    assert_eq!(backlog(&mut again.spool, true), (1..=4).map(reading).collect::<Vec<_>>());
}

#[test]
fn a_disk_that_is_never_needed_is_still_tried_now_and_then() {
    let mut rig = Ticking::new(Duration::ZERO);
    let before = rig.written();
    rig.opened.spool.sealed_at -= TRY_DISK;
    (1..=2).for_each(|number| _ = rig.tick(number, true));
    assert!(rig.written() > before);
}

#[test]
fn the_replay_window_comes_back_only_when_asked_for() {
    let dir = tempfile::tempdir().unwrap();
    let mut opened = open_with(dir.path(), 1 << 30, Duration::from_secs(60));
    let id = opened.spool.add("m", &reading(1), None);
    opened.spool.seal();
    opened.spool.confirm(id);
    assert_eq!(backlog(&mut opened.spool, false), []);
    assert_eq!(backlog(&mut opened.spool, true), [reading(1)]);
}

#[test]
fn at_the_cap_the_oldest_readings_go_before_any_event_and_are_counted() {
    let dir = tempfile::tempdir().unwrap();
    let mut opened = open_with(dir.path(), 1 << 20, Duration::ZERO);
    let event = Record::Event(
        "1".into(),
        crate::model::Event { time: Timestamp::UNIX_EPOCH, ..AgentEvent::LogGap.now("") },
    );
    opened.spool.add("m", &event, None);
    for number in 1..=50_000 {
        opened.spool.add("m", &reading(number), None);
        if number % 1000 == 0 {
            opened.spool.sync().blocking_recv().unwrap();
        }
    }
    let kept = backlog(&mut opened.spool, false);
    let dropped = opened.status.lock().dropped_readings as i64;
    assert!(dropped > 0);
    assert_eq!(kept, [event].into_iter().chain((dropped + 1..=50_000).map(reading)).collect::<Vec<_>>());
    assert!(trouble(&mut opened).contains("the spool is full"));
    let size: u64 =
        std::fs::read_dir(dir.path()).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(size < (1 << 20) + (64 << 10), "{size}");
}

#[test]
fn a_corrupt_file_is_set_aside_and_reported() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("spool.db"), [0x55; 9000]).unwrap();
    let mut opened = open(dir.path());
    opened.spool.add("m", &reading(1), None);
    assert_eq!(backlog(&mut opened.spool, false), [reading(1)]);
    assert!(trouble(&mut opened).contains("set aside"));
    assert_eq!(std::fs::read(dir.path().join("spool.db.corrupt-1")).unwrap(), [0x55; 9000]);
}

#[test]
fn a_block_that_changed_on_disk_is_reported_and_never_published() {
    let dir = tempfile::tempdir().unwrap();
    let mut first = open(dir.path());
    first.spool.add("feeder", &reading(1), None);
    first.spool.seal();
    first.spool.add("m", &reading(2), None);
    drop(first);
    let path = dir.path().join("spool.db");
    let mut bytes = std::fs::read(&path).unwrap();
    let at = bytes.windows(6).position(|window| window == b"feeder").unwrap();
    bytes[at] ^= 1;
    std::fs::write(&path, bytes).unwrap();

    let mut second = open(dir.path());
    assert_eq!(backlog(&mut second.spool, false), [reading(2)]);
    assert!(trouble(&mut second).contains("1 spooled records were damaged"));
}

#[test]
fn without_a_usable_disk_it_spools_in_memory_and_moves_in_when_it_can() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("spool.db")).unwrap();
    let mut opened = open(dir.path());
    opened.spool.add("m", &reading(1), None);
    assert_eq!(backlog(&mut opened.spool, false), [reading(1)]);
    assert!(trouble(&mut opened).contains("spooling in memory"));

    std::fs::remove_dir(dir.path().join("spool.db")).unwrap();
    opened.spool.add("m", &reading(2), None);
    drop(opened);
    assert_eq!(backlog(&mut open(dir.path()).spool, false), [reading(1), reading(2)]);
}

#[test]
fn a_directory_in_use_or_from_a_later_release_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let first = DataDir::claim(dir.path()).unwrap();
    assert!(DataDir::claim(dir.path()).unwrap_err().to_string().contains("another metergate"));
    drop(first);
    std::fs::write(dir.path().join("FORMAT"), "3\n").unwrap();
    assert!(DataDir::claim(dir.path()).unwrap_err().to_string().contains("later metergate"));
}

#[test]
fn interval_records_outlive_readings_and_events_at_the_cap_and_do_not_wait_behind_them() {
    let dir = tempfile::tempdir().unwrap();
    let mut opened = open_with(dir.path(), 1 << 20, Duration::ZERO);
    for number in 0..40 {
        opened.spool.add("m", &reading(number), None);
        opened.spool.add("m", &Record::event(AgentEvent::LogGap.now("x".repeat(40_000))), None);
        opened.spool.add("m", &interval(number), None);
        opened.spool.sync().blocking_recv().unwrap();
    }
    let kept = backlog(&mut opened.spool, false);
    assert!(opened.status.lock().dropped_events > 0);
    assert_eq!(kept[..40], (0..40).map(interval).collect::<Vec<_>>());
}

#[test]
fn an_interval_record_is_given_out_only_from_the_disk_and_is_not_passed_over_meanwhile() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("spool.db")).unwrap();
    let mut opened = open(dir.path());
    let (epoch, mut after) = (opened.spool.begin(false), Place::default());
    let mut add_and_fetch = |number: i64| {
        opened.spool.add("m", &interval(number), None);
        opened.spool.add("m", &reading(number), None);
        opened.spool.seal();
        let fetched = opened.spool.fetch(epoch, after).blocking_recv().unwrap();
        after = fetched.after;
        let records = fetched.blocks.into_iter().flat_map(|(_, records)| records);
        (records.map(|(_, record)| record).collect::<Vec<_>>(), fetched.withheld)
    };
    assert_eq!(add_and_fetch(1), (vec![reading(1)], true));
    std::fs::remove_dir(dir.path().join("spool.db")).unwrap();
    assert_eq!(add_and_fetch(2), (vec![interval(1), interval(2), reading(2)], false));
}

/// The numbers of the records of meter `m` in the history.
fn history(path: &Path) -> Vec<i64> {
    let (mut numbers, first) = (Vec::new(), Interval::example(0).start.as_second());
    let visit = |record: Interval| {
        let number = (record.start.as_second() - first) / 900;
        assert_eq!(record, Interval { statistics: Vec::new(), ..Interval::example(number) });
        numbers.push(number);
        Ok(())
    };
    History::open(path).unwrap().read("m", Timestamp::MIN..Timestamp::MAX, visit).unwrap();
    numbers
}

#[test]
fn the_history_has_each_record_once_for_400_days_after_the_broker_has_it() {
    let dir = tempfile::tempdir().unwrap();
    let mut opened = open(dir.path());
    assert_eq!(history(dir.path()), [0; 0]);
    for number in [0, 1, 2, 400 * 96 + 1] {
        let block = opened.spool.add("m", &interval(number), None);
        opened.spool.sync().blocking_recv().unwrap();
        opened.spool.confirm(block);
    }
    assert_eq!(history(dir.path()), [1, 2, 400 * 96 + 1]);
    drop(opened);
    drop(open(dir.path()));
    assert_eq!(history(dir.path()), [1, 2, 400 * 96 + 1]);
}

#[test]
fn a_damaged_history_is_set_aside_and_gets_what_the_spool_still_has() {
    let dir = tempfile::tempdir().unwrap();
    open(dir.path()).spool.add("m", &interval(1), None);
    std::fs::write(dir.path().join("energy.db"), [0x55; 9000]).unwrap();
    assert!(trouble(&mut open(dir.path())).contains("the energy history was damaged"));
    assert_eq!(history(dir.path()), [1]);
}

#[test]
fn a_full_history_drops_its_oldest_records() {
    let dir = tempfile::tempdir().unwrap();
    let limits = Limits { max_size: 1 << 30, replay_window: Duration::ZERO };
    let mut store = store::Store::open(&dir.path().join("spool.db"), limits).unwrap();
    let mut block = Block::new(1, Class::Intervals, None);
    (0..2000).for_each(|number| block.push("m", &interval(number)));
    store.commit(&block::Batch { blocks: [block].into(), ..Default::default() }).unwrap();
    history::Writer::new(dir.path().join("energy.db"), 64 << 10).catch_up(&store).unwrap();
    let kept = history(dir.path());
    assert!((200..700).contains(&kept.len()), "{}", kept.len());
    assert_eq!(kept, (2000 - kept.len() as i64..2000).collect::<Vec<_>>());
}

#[test]
fn a_file_that_cannot_be_opened_is_not_taken_for_an_empty_one() {
    let dir = tempfile::tempdir().unwrap();
    let (path, moved) = (dir.path().join("spool.db"), dir.path().join("moved"));
    assert!(open(dir.path()).spool.whole_state().is_some());
    open(dir.path()).spool.set("book/m", "17".into());
    std::fs::rename(&path, &moved).unwrap();
    std::fs::create_dir(&path).unwrap();
    let mut opened = open(dir.path());
    opened.spool.set("bdSeq", "3".into());
    assert!(!opened.spool.recover() && opened.spool.whole_state().is_none());
    opened.spool.sync().blocking_recv().unwrap();

    std::fs::remove_dir(&path).unwrap();
    std::fs::rename(&moved, &path).unwrap();
    assert!(!opened.spool.recover(), "that answer is from before");
    opened.spool.sync().blocking_recv().unwrap();
    assert!(opened.spool.recover() && !opened.spool.recover());
    assert_eq!([opened.spool.get("book/m"), opened.spool.get("bdSeq")], [Some("17"), Some("3")]);
}

/// Release 0.1.0 wrote `format-1.db` while it polled a simulated 4700 and had no broker.
#[test]
fn a_directory_of_format_1_opens_whole() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("FORMAT"), "1\n").unwrap();
    std::fs::write(dir.path().join("spool.db"), include_bytes!("format-1.db")).unwrap();
    let mut opened = open(dir.path());
    let records = backlog(&mut opened.spool, false);
    let count = |wanted: fn(&Record) -> bool| records.iter().filter(|record| wanted(record)).count();
    assert_eq!(records.len(), 8);
    assert_eq!(count(|record| matches!(record, Record::Event(..))), 2);
    let Some(Record::Reading(last)) = records.iter().rfind(|it| matches!(it, Record::Reading(_))) else {
        panic!()
    };
    assert_eq!(last.get(metric!("Frequency")).unwrap().to_string(), "59.9");
    assert_eq!(opened.spool.get("node"), Some("plant-a/edge-1"));
    assert!(opened.spool.get("log/feeder-1/seabus/events").is_some());
    assert!(opened.reports.try_recv().is_err());
    assert_eq!(std::fs::read_to_string(dir.path().join("FORMAT")).unwrap(), "2\n");
}

proptest::proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn a_block_gives_back_what_went_in_and_damage_to_it_causes_no_panic(
        text in ".{0,20}", number in -1_000_000..1_000_000_i64, place: proptest::sample::Index, byte: u8,
    ) {
        use crate::model::{CommandResult, CommandStatus, Event, Origin};
        let result = Box::new(CommandResult { signer: None, audit: None, id: text.clone(), status: CommandStatus::Failed, detail: text.clone(), data: None });
        let event = Event { time: Timestamp::from_second(number).unwrap(), code: byte.into(), text: text.clone() };
        let records = [
            reading(number),
            Record::Logged(Arc::new(Reading { time: event.time, samples: Vec::new() })),
            interval(number),
            Record::Event(text.clone(), event),
            Record::Result(Origin::Topic, result.clone()),
            Record::Result(Origin::Sparkplug, result),
        ];
        let mut block = Block::new(1, Class::Events, None);
        records.iter().for_each(|record| block.push(&*text, record));
        let expected = records.map(|record| (text.clone(), record));
        assert_eq!(format!("{:?}", block::decode(&block.data).unwrap()), format!("{expected:?}"));
        *place.get_mut(&mut block.data) = byte;
        block::decode(&block.data);
    }
}
