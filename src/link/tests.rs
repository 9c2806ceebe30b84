use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep};

use super::*;

const TURNAROUND: Duration = Duration::from_millis(50);

/// A peer that answers the n-th request with the n-th script: pieces, each after a delay in milliseconds.
fn scripted(scripts: Vec<Vec<(u64, &'static [u8])>>) -> Link {
    let (ours, mut theirs): (DuplexStream, DuplexStream) = tokio::io::duplex(16384);
    tokio::spawn(async move {
        for script in scripts {
            assert!(theirs.read(&mut [0; 64]).await.unwrap() > 0);
            for (delay, piece) in script {
                sleep(Duration::from_millis(delay)).await;
                theirs.write_all(piece).await.unwrap();
            }
        }
        std::future::pending::<()>().await;
    });
    Link::over(ours)
}

/// A frame is text between angle brackets.
fn bracketed(input: &[u8]) -> Step<String> {
    let text = String::from_utf8_lossy(input);
    match text.split_once('<').and_then(|(_, rest)| rest.split_once('>')) {
        Some((frame, _)) => Step::Done(Ok(frame.to_owned())),
        None => Step::Wait,
    }
}

fn ask() -> Request<'static> {
    Request::read(b"<ask>", 10, TURNAROUND)
}

#[tokio::test(start_paused = true)]
async fn echo_noise_and_a_split_reply_need_no_setting() {
    let mut link = scripted(vec![vec![(0, b"<a"), (1, b"sk>\xff\x00"), (20, b"<on"), (16, b"e>")]]);
    assert_eq!(link.exchange(&ask(), bracketed).await.unwrap(), "one");
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_mirrors_its_request_is_told_from_the_echo_by_earlier_reads() {
    let write = Request::write(b"<set>", 5, TURNAROUND).mirrored();
    let mut plain = scripted(vec![vec![(5, b"<one>")], vec![(5, b"<set>")]]);
    plain.exchange(&ask(), bracketed).await.unwrap();
    assert_eq!(plain.exchange(&write, bracketed).await.unwrap(), "set");

    let mut echoing = scripted(vec![vec![(0, b"<ask>"), (5, b"<one>")], vec![(0, b"<set>")]]);
    echoing.exchange(&ask(), bracketed).await.unwrap();
    assert_eq!(echoing.exchange(&write, bracketed).await, Err(Error::NoReply));
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_is_dropped_before_the_next_request() {
    let mut link = scripted(vec![vec![(400, b"<la"), (10, b"te>")], vec![(5, b"<two>")]]);
    let start = Instant::now();
    assert_eq!(link.exchange(&ask(), bracketed).await, Err(Error::NoReply));
    tokio::time::sleep_until(start + Duration::from_millis(405)).await;
    assert_eq!(link.exchange(&ask(), bracketed).await.unwrap(), "two");
}

#[tokio::test(start_paused = true)]
async fn a_line_that_never_stops_talking_fails_the_exchange() {
    let mut link = scripted(vec![vec![(1, &[b'x'; 5000])]]);
    assert!(matches!(link.exchange(&ask(), bracketed).await, Err(Error::Damaged(_))));
}

#[tokio::test(start_paused = true)]
async fn the_gap_is_kept_and_a_waiting_command_stops_the_next_request() {
    let mut link = scripted(vec![vec![(0, b"<one>")], vec![(0, b"<two>")]]);
    let start = Instant::now();
    link.exchange(&ask().gap(Duration::from_millis(100)), bracketed).await.unwrap();
    let interrupt = Arc::new(Interrupt::default());
    link.yield_to(Some(interrupt.clone()));
    interrupt.raise();
    assert_eq!(link.exchange(&ask(), bracketed).await, Err(Error::Preempted));
    interrupt.clear();
    assert_eq!(link.exchange(&ask(), bracketed).await.unwrap(), "two");
    assert!(start.elapsed() >= Duration::from_millis(100));
}
