//! Fuzzing the parsers of what users type. Whatever is accepted must read back from the form in which we print it.

use blobweave_core::options::{KEYS, VolumeOptions};
use blobweave_core::place::{Place, Revision, check_tag};
use blobweave_core::units::{format_duration, format_size, parse_duration, parse_size};

use crate::mutator::cases;

const SIZES: &[&str] = &["0", "64Ki", "1.5Ti", "10G", " 10 GiB", "15.999Ei", "4096b"];
const DURATIONS: &[&str] = &["0", "90s", "1h30m", "1.5d", "5ms", "2w 1d"];

#[test]
fn places() {
    let samples = [
        "data",
        "data@42/a/./b",
        "data@v1.0/me@home",
        "d@2026-01-31",
        "d@9999-12-30T22:00:00.5+02:00/a",
        "d@0000-01-01",
    ];
    for mut mutator in cases(50_000) {
        let text = mutator.text(&samples);
        if let Ok(place) = text.parse::<Place>() {
            assert_eq!(place.to_string().parse().as_ref(), Ok(&place), "{text:?}");
            assert!(!matches!(&place.revision, Revision::Tag(tag) if check_tag(tag).is_err()), "{text:?}");
        }
        if let Ok(Place { path, .. }) = Place::parse(&mutator.bytes(text.as_bytes())) {
            let is_name = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
            assert!(path.is_empty() || path.split(|byte| *byte == b'/').all(is_name), "{path:?}");
        }
    }
}

#[test]
fn sizes() {
    for mut mutator in cases(50_000) {
        for bytes in parse_size(&mutator.text(SIZES)).into_iter().chain([mutator.number()]) {
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes));
        }
        let number = mutator.number();
        let (suffix, unit) = mutator.pick(&[("", 1), ("k", 1000), ("Gi", 1 << 30)]);
        assert_eq!(parse_size(&format!("{number}{suffix}")).ok(), number.checked_mul(unit));
    }
}

#[test]
fn durations() {
    for mut mutator in cases(50_000) {
        if let Ok(duration) = parse_duration(&mutator.text(DURATIONS)) {
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
        let hours = mutator.number();
        let seconds = mutator.number();
        let exact = Some((u128::from(hours) * 3600 + u128::from(seconds)) * 1000).filter(|it| *it <= u64::MAX.into());
        assert_eq!(parse_duration(&format!("{hours}h{seconds}s")).ok().map(|it| it.as_millis()), exact);
    }
}

#[test]
fn options() {
    let words = ["3", "any", "fast", "all", "local", "content", "zstd:19", "none", "disk", "never", "off", "true"];
    let values = [&words, SIZES, DURATIONS].concat();
    for mut mutator in cases(500) {
        let mut options = VolumeOptions::default();
        for _ in 0..40 {
            let key = if mutator.one_in(10) { mutator.text(&KEYS) } else { mutator.pick(&KEYS).into() };
            options = options.clone().with([(key, mutator.text(&values))]).unwrap_or(options);
        }
        assert_eq!(VolumeOptions::default().with(options.to_map()).as_ref(), Ok(&options));
        assert!(options.page_bytes.is_power_of_two() && options.replicas > 0 && options.keep_last > 0);
    }
}
