// Where the viewer stands and looks. All of it is float64, and a camera never changes.

import { add, clamp, cross, distance, dot, nearestIn, subtract, times } from "./vector.js";

/** @typedef {import("./vector.js").Vector} Vector */
/** @typedef {import("./api.js").Bounds} Bounds */

/**
 * @typedef {object} Pose
 * @property {Vector} target What is in the middle of the screen.
 * @property {number} span The length that the screen's height covers at the target.
 * @property {number} azimuth In degrees.
 * @property {number} elevation In degrees.
 * @property {boolean} perspective
 * @property {boolean} yUp Whether y points up, and not z.
 */

/** The eye's distance from the target, in spans: a field of view of 40 degrees. */
export const EYE = 1.374;
/** What is nearer to the eye than so many spans is cut off. */
export const NEAR = 0.004;
/** A tile just off the screen counts as on it, since its points have a size. */
const MARGIN = 1.06;
/** The share of the screen that a view of everything fills. */
const FILLED = 0.88;
const RADIANS = Math.PI / 180;

export class Camera {
  /**
   * @param {Pose} pose
   * @param {number} width In CSS pixels.
   * @param {number} height
   */
  constructor(pose, width, height) {
    this.pose = pose;
    this.width = Math.max(width, 1);
    this.height = Math.max(height, 1);
    const turn = pose.azimuth * RADIANS;
    const rise = pose.elevation * RADIANS;
    /** @type {(x: number, y: number, z: number) => Vector} */
    const upright = (x, y, z) => (pose.yUp ? [x, z, -y] : [x, y, z]);
    const level = Math.cos(rise);
    this.right = upright(Math.cos(turn), Math.sin(turn), 0);
    this.towards = upright(Math.sin(turn) * level, -Math.cos(turn) * level, Math.sin(rise));
    this.up = cross(this.towards, this.right);
    this.eye = add(pose.target, times(this.towards, EYE * pose.span));
    this.sides = [
      this.#side(this.right, this.width),
      this.#side(times(this.right, -1), this.width),
      this.#side(this.up, this.height),
      this.#side(times(this.up, -1), this.height),
    ];
  }

  /**
   * Returns a plane that bounds what is seen: offsets from the target keep `dot(normal) <= limit`.
   * @param {Vector} outward
   * @param {number} pixels
   */
  #side(outward, pixels) {
    const half = (MARGIN * pixels) / this.height / 2;
    const slope = this.pose.perspective ? half / EYE : 0;
    return { normal: add(outward, times(this.towards, slope)), limit: half * this.pose.span };
  }

  /** @param {Partial<Pose>} changes */
  with(changes) {
    return new Camera({ ...this.pose, ...changes }, this.width, this.height);
  }

  /**
   * Returns a point's *view* coordinates: right, up and towards the eye from the target, in spans.
   * @param {Vector} point
   * @returns {Vector}
   */
  toView(point) {
    const offset = times(subtract(point, this.pose.target), 1 / this.pose.span);
    return [dot(offset, this.right), dot(offset, this.up), dot(offset, this.towards)];
  }

  /** @param {Vector} view */
  fromView([x, y, z]) {
    const offset = add(add(times(this.right, x), times(this.up, y)), times(this.towards, z));
    return add(this.pose.target, times(offset, this.pose.span));
  }

  /**
   * Returns how many times as wide as at the target the view is at the view coordinate `z`.
   * @param {number} z
   */
  #widening(z) {
    return this.pose.perspective ? 1 - z / EYE : 1;
  }

  /**
   * Returns a point's place on screen, or null if it is behind the eye.
   * @param {Vector} point
   */
  project(point) {
    const [x, y, z] = this.toView(point);
    if (this.#widening(z) <= 0) return null;
    const pixels = this.height / this.#widening(z);
    return { x: this.width / 2 + x * pixels, y: this.height / 2 - y * pixels };
  }

  /**
   * Returns the point under a pixel at the view coordinate `z`.
   * @param {number} x
   * @param {number} y
   * @param {number} z
   */
  unproject(x, y, z) {
    const spans = this.#widening(z) / this.height;
    return this.fromView([(x - this.width / 2) * spans, (this.height / 2 - y) * spans, z]);
  }

  /**
   * Returns the length of a pixel at the nearest point of a box; Infinity if it is out of sight.
   * @param {Bounds} bounds
   */
  pixelLength(bounds) {
    const { target, span, perspective } = this.pose;
    for (const { normal, limit } of this.sides) {
      let least = 0;
      for (let axis = 0; axis < 3; axis++) {
        least += normal[axis] * (bounds[normal[axis] > 0 ? 0 : 1][axis] - target[axis]);
      }
      if (least > limit) return Infinity;
    }
    if (!perspective) return span / this.height;
    const away = Math.max(distance(this.eye, nearestIn(this.eye, bounds)), NEAR * span);
    return away / EYE / this.height;
  }

  /**
   * Returns the camera that just shows all the points, from the same direction.
   * @param {Vector[]} points
   * @param {number} covered The pixels at the left of the screen that are to stay free.
   */
  framing(points, covered) {
    const mean = times(points.reduce(add), 1 / points.length);
    const centred = this.with({ target: mean, span: 1 });
    const views = points.map((point) => centred.toView(point));
    const slope = this.pose.perspective ? 1 / EYE : 0;
    const halfWidth = (FILLED * this.width) / this.height / 2;
    // How far the screen reaches from its middle to either side, in spans.
    const across = fitAxis(views, 0, halfWidth - covered / this.height, halfWidth, slope);
    const upward = fitAxis(views, 1, FILLED / 2, FILLED / 2, slope);
    const span = Math.max(across.span, upward.span) || 1;
    return centred.with({
      target: centred.fromView([across.middle(span), upward.middle(span), 0]),
      span,
    });
  }

  /**
   * Returns the same view with its target as far away as `point`, where panning is then true.
   * @param {Vector} point
   */
  focusedOn(point) {
    const z = this.toView(point)[2];
    if (this.#widening(z) <= 0) return this;
    return this.with({
      target: this.fromView([0, 0, z]),
      span: this.pose.span * this.#widening(z),
    });
  }

  /**
   * @param {number} dx In pixels.
   * @param {number} dy
   */
  panned(dx, dy) {
    return this.walked([-dx / this.height, dy / this.height, 0]);
  }

  /**
   * Returns the view after a step of so many spans to the right, up and towards the eye.
   * @param {Vector} step
   */
  walked(step) {
    return this.with({ target: this.fromView(step) });
  }

  /**
   * Returns the view `factor` times as wide, with `pivot` where it was on screen.
   * @param {number} factor
   * @param {Vector} pivot
   */
  zoomed(factor, pivot) {
    const target = add(pivot, times(subtract(this.pose.target, pivot), factor));
    return this.with({ target, span: this.pose.span * factor });
  }

  /**
   * Returns the view turned by two angles, with `pivot` where it was on screen.
   * @param {number} turn
   * @param {number} rise
   * @param {Vector} pivot
   */
  orbited(turn, rise, pivot) {
    const turned = this.with({
      azimuth: (this.pose.azimuth + turn) % 360,
      elevation: clamp(this.pose.elevation + rise, -90, 90),
    });
    const drift = subtract(pivot, turned.fromView(this.toView(pivot)));
    return turned.with({ target: add(this.pose.target, drift) });
  }
}

/**
 * Returns the least span at which points fit on one axis of the screen, and for a span, the view
 * coordinate of the target that leaves as much room on both sides of them.
 * @param {Vector[]} views
 * @param {number} axis
 * @param {number} below How many spans the screen reaches from the target towards lower values.
 * @param {number} above
 * @param {number} slope How fast the view narrows towards the eye.
 */
function fitAxis(views, axis, below, above, slope) {
  const high = Math.max(...views.map((view) => view[axis] + above * slope * view[2]));
  const low = Math.min(...views.map((view) => view[axis] - below * slope * view[2]));
  return {
    span: (high - low) / (below + above),
    /** @param {number} span */
    middle: (span) => (high + low + (below - above) * span) / 2,
  };
}
