//! FITS images of one made-up field of stars. They overlap, and each is turned a little and has a
//! sloping background of its own, so that every step of Montage has work to do.

use std::{array, fs, path::Path};

use anyhow::Result;
use fastrand::Rng;

pub const COLUMNS: usize = 4;
pub const ROWS: usize = 3;
/// The side of an image in pixels, like all lengths here.
pub const SIDE: usize = 320;
/// The distance from the centre of one image to that of the next.
const STEP: f64 = SIDE as f64 * 0.75;
const DEGREES_A_PIXEL: f64 = 0.0003;
const STARS: usize = 300;
/// Further out than this, a star adds nothing.
const STAR_RADIUS: f64 = 8.0;
/// A FITS file is made of blocks, and its header of cards.
const BLOCK: usize = 2880;
const CARD: usize = 80;

/// `x` goes west and `y` north, from the centre of the first image, which is on the equator.
struct Star {
    x: f64,
    y: f64,
    peak: f64,
}

/// A random number from `-most` to `most`.
fn spread(random: &mut Rng, most: f64) -> f64 {
    (2.0 * random.f64() - 1.0) * most
}

pub fn generate(directory: &Path, seed: u64) -> Result<()> {
    let mut random = Rng::with_seed(seed);
    let stars: [_; STARS] = array::from_fn(|_| Star {
        x: (random.f64() * COLUMNS as f64 - 0.5) * STEP,
        y: (random.f64() * ROWS as f64 - 0.5) * STEP,
        peak: 10.0 / (random.f64() + 0.01),
    });
    for index in 0..COLUMNS * ROWS {
        let centre = ((index % COLUMNS) as f64 * STEP, (index / COLUMNS) as f64 * STEP);
        fs::write(directory.join(format!("{index:02}.fits")), image(centre, &stars, &mut random))?;
    }
    Ok(())
}

fn image(centre: (f64, f64), stars: &[Star], random: &mut Rng) -> Vec<u8> {
    let rotation = spread(random, 2.0);
    let (sin, cos) = rotation.to_radians().sin_cos();
    let (level, slope) =
        (100.0 + spread(random, 40.0), (spread(random, 0.02), spread(random, 0.02)));
    let mut bytes = header(centre, rotation);
    let from_middle = |pixel: usize| pixel as f64 - (SIDE - 1) as f64 / 2.0;
    for (u, v) in
        (0..SIDE * SIDE).map(|pixel| (from_middle(pixel % SIDE), from_middle(pixel / SIDE)))
    {
        let (x, y) = (centre.0 + u * cos + v * sin, centre.1 - u * sin + v * cos);
        let shine = |star: &Star| {
            let square = (star.x - x).powi(2) + (star.y - y).powi(2);
            (square < STAR_RADIUS.powi(2)).then(|| star.peak * (-square / 8.0).exp())
        };
        let background = level + slope.0 * u + slope.1 * v + spread(random, 1.0);
        let value = background + stars.iter().filter_map(shine).sum::<f64>();
        bytes.extend((value as f32).to_be_bytes());
    }
    bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
    bytes
}

fn header(centre: (f64, f64), rotation: f64) -> Vec<u8> {
    let (real, whole) =
        (|value: f64| format!("{value:>20.10}"), |value: i64| format!("{value:>20}"));
    let middle = (SIDE + 1) as f64 / 2.0;
    let cards = [
        ("SIMPLE", format!("{:>20}", "T")),
        ("BITPIX", whole(-32)),
        ("NAXIS", whole(2)),
        ("NAXIS1", whole(SIDE as i64)),
        ("NAXIS2", whole(SIDE as i64)),
        ("CTYPE1", "'RA---TAN'".into()),
        ("CTYPE2", "'DEC--TAN'".into()),
        ("EQUINOX", real(2000.0)),
        ("CRVAL1", real(180.0 - centre.0 * DEGREES_A_PIXEL)),
        ("CRVAL2", real(centre.1 * DEGREES_A_PIXEL)),
        ("CRPIX1", real(middle)),
        ("CRPIX2", real(middle)),
        ("CDELT1", real(-DEGREES_A_PIXEL)),
        ("CDELT2", real(DEGREES_A_PIXEL)),
        ("CROTA2", real(rotation)),
    ];
    let cards = cards.map(|(key, value)| format!("{:<CARD$}", format!("{key:<8}= {value}")));
    let mut bytes = (cards.concat() + "END").into_bytes();
    bytes.resize(BLOCK, b' ');
    bytes
}
