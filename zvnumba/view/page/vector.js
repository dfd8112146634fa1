// Arithmetic on three float64 numbers.

/** @typedef {[number, number, number]} Vector */

/** @type {(a: Vector, b: Vector) => Vector} */
export const add = (a, b) => [a[0] + b[0], a[1] + b[1], a[2] + b[2]];

/** @type {(a: Vector, b: Vector) => Vector} */
export const subtract = (a, b) => [a[0] - b[0], a[1] - b[1], a[2] - b[2]];

/** @type {(a: Vector, factor: number) => Vector} */
export const times = (a, factor) => [a[0] * factor, a[1] * factor, a[2] * factor];

/** @type {(a: Vector, b: Vector) => number} */
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

/** @type {(a: Vector, b: Vector) => Vector} */
export const cross = (a, b) => [
  a[1] * b[2] - a[2] * b[1],
  a[2] * b[0] - a[0] * b[2],
  a[0] * b[1] - a[1] * b[0],
];

/** @type {(a: Vector, b: Vector) => number} */
export const distance = (a, b) => Math.hypot(...subtract(a, b));

/** @type {(value: number, low: number, high: number) => number} */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/**
 * Returns the point of a box that is nearest to `point`.
 * @type {(point: Vector, bounds: [Vector, Vector]) => Vector}
 */
export const nearestIn = (point, [low, high]) => [
  clamp(point[0], low[0], high[0]),
  clamp(point[1], low[1], high[1]),
  clamp(point[2], low[2], high[2]),
];

/** @type {(bounds: [Vector, Vector]) => Vector[]} */
export const cornersOf = (bounds) =>
  [0, 1, 2, 3, 4, 5, 6, 7].map((i) => [
    bounds[i & 1][0],
    bounds[(i >> 1) & 1][1],
    bounds[i >> 2][2],
  ]);
