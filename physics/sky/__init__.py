"""Sky cameras: cloud masks, the clear-sky image, and irradiance from the sky's radiance."""
