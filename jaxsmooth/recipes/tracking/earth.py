"""Latitude and longitude to metres and back, on the WGS 84 ellipsoid."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

_RADIUS, _ECCENTRICITY2 = 6_378_137.0, 6.694_379_990_14e-3
_NAME = "(gps|geo|location|position|decimal)?({})(deg|degrees|dd|wgs)?"
_NAMES = (_NAME.format("lat|latitude"), _NAME.format("lon|long|lng|longitude"))


def named_columns(columns: Sequence[Hashable] | None) -> list[int] | None:
    """The positions of the columns whose names say latitude and longitude, if there is one of each."""
    words = [
        re.sub("[^a-z]", "", str(name).lower()) for name in ([] if columns is None else columns)
    ]
    found = [[i for i, word in enumerate(words) if re.fullmatch(name, word)] for name in _NAMES]
    return found[0] + found[1] if [*map(len, found)] == [1, 1] else None


def _frames(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """`(..., 3, 3)`: the unit vectors north, east and up, for angles in degrees."""
    a, b = np.radians(latitude), np.radians(longitude)
    north = [-np.sin(a) * np.cos(b), -np.sin(a) * np.sin(b), np.cos(a)]
    east = [-np.sin(b), np.cos(b), 0 * b]
    up = [np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]
    return np.moveaxis(np.array([north, east, up]), (0, 1), (-2, -1))


def _curvature_radii(latitude: np.ndarray) -> np.ndarray:
    """`(..., 2)`: of the meridian, and across it."""
    w = 1 - _ECCENTRICITY2 * np.sin(np.radians(latitude)) ** 2
    return _RADIUS * np.stack([(1 - _ECCENTRICITY2) / w**1.5, w**-0.5], axis=-1)


def metres_per_degree(latitude: np.ndarray) -> np.ndarray:
    """`(N, 2)`: along a meridian, and along a parallel."""
    shrinking = np.stack([np.ones(len(latitude)), np.cos(np.radians(latitude))], axis=1)
    return np.radians(_curvature_radii(latitude) * shrinking)


class Chart:
    """A stereographic map about the middle of some fixes, in metres north and east of it.

    It has no seam at the date line and no trouble at the poles. Rows are `(N, D)`, with latitude and
    longitude in the two `columns`; any others pass unchanged.
    """

    def __init__(self, fixes: np.ndarray, columns: list[int]) -> None:
        self.columns, self._eastward = columns, bool(np.any(fixes[:, columns[1]] > 180))
        x, y, z = np.nanmedian(_frames(*fixes[:, columns].T)[:, 2], axis=0)
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        self._frame = _frames(latitude, np.degrees(np.arctan2(y, x)))
        self._radii = 2 * _curvature_radii(latitude)

    def _with(self, rows: np.ndarray, pair: np.ndarray) -> np.ndarray:
        rows = rows.copy()
        rows[:, self.columns] = pair
        return rows

    def metres(self, degrees: np.ndarray) -> np.ndarray:
        local = _frames(*degrees[:, self.columns].T)[:, 2] @ self._frame.T
        return self._with(degrees, self._radii * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-12))

    def degrees(self, metres: np.ndarray) -> np.ndarray:
        """Longitudes run from 0 to 360 if those of the fixes did."""
        flat = metres[:, self.columns] / self._radii
        x, y, z = (np.column_stack([2 * flat, 1 - np.sum(flat**2, axis=1)]) @ self._frame).T
        latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        longitude = longitude % 360 if self._eastward else longitude
        return self._with(metres, np.column_stack([latitude, longitude]))

    def stretch(self, metres: np.ndarray) -> np.ndarray:
        """`(N, D)`: the map's length of a true metre along each axis, at these places."""
        squares = np.sum((metres[:, self.columns] / self._radii) ** 2, axis=1, keepdims=True)
        return self._with(np.ones_like(metres), 1 + np.nan_to_num(squares))

    def on_ground(self, metres: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The map's `vectors` at these places, in true metres north and east."""
        latitude, longitude = self.degrees(metres)[:, self.columns].T
        frames = _frames(latitude, longitude) @ self._frame.T
        up, along = frames[:, 2:], frames[:, :2]
        height = 1 + up[..., 2:]
        # How the map changes for a metre north, and for a metre east.
        slopes = (along[..., :2] - up[..., :2] * along[..., 2:] / height) / height
        slopes *= self._radii / _curvature_radii(latitude)[:, :, None]
        return self._with(
            vectors, np.linalg.solve(slopes.mT, vectors[:, self.columns, None])[..., 0]
        )
