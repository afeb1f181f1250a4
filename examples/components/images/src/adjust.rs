//! The changes to a picture's colours.

use image::RgbaImage;

/// How bright red, green and blue look.
const LUMA: [f32; 3] = [0.2126, 0.7152, 0.0722];

/// Percentages from -100 to 100, and for the hue degrees from -180 to 180. Zero changes nothing.
#[derive(Default)]
pub struct Adjustment {
    brightness: f32,
    contrast: f32,
    hue: f32,
    saturation: f32,
}

impl Adjustment {
    pub fn parse(query: &str) -> Result<Self, String> {
        let mut adjustment = Self::default();
        let mut is_grey = false;
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            let (field, limit) = match &*name {
                "brightness" => (&mut adjustment.brightness, 100.0),
                "contrast" => (&mut adjustment.contrast, 100.0),
                "hue" => (&mut adjustment.hue, 180.0),
                "saturation" => (&mut adjustment.saturation, 100.0),
                "grey" => {
                    is_grey = !matches!(&*value, "0" | "false");
                    continue;
                }
                _ => return Err(format!("{name} is not brightness, contrast, hue, saturation or grey")),
            };
            let number = value.parse::<f32>().ok().filter(|number| number.abs() <= limit);
            *field = number.ok_or(format!("{name} must be a number from -{limit} to {limit}"))?;
        }
        Ok(if is_grey { Self { saturation: -100.0, ..adjustment } } else { adjustment })
    }

    pub fn apply(&self, picture: &mut RgbaImage) {
        // The hue turns a colour about the axis on which the greys lie.
        let (sine, cosine) = self.hue.to_radians().sin_cos();
        let shared = (1.0 - cosine) / 3.0;
        let twist = sine / 3f32.sqrt();
        let own = cosine + shared;
        let before = shared + twist;
        let after = shared - twist;
        let saturation = 1.0 + self.saturation / 100.0;
        let contrast = 1.0 + self.contrast / 100.0;
        let middle = 127.5 + self.brightness * 2.55;
        for pixel in picture.pixels_mut() {
            let old = [0, 1, 2].map(|channel| f32::from(pixel[channel]));
            let turned =
                [0, 1, 2].map(|at| own * old[at] + after * old[(at + 1) % 3] + before * old[(at + 2) % 3]);
            let grey = LUMA[0] * turned[0] + LUMA[1] * turned[1] + LUMA[2] * turned[2];
            for (channel, value) in turned.into_iter().enumerate() {
                // The cast keeps it from 0 to 255.
                pixel[channel] =
                    ((grey + (value - grey) * saturation - 127.5) * contrast + middle + 0.5) as u8;
            }
        }
    }
}
