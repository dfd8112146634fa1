// Turns the mouse, fingers and keys into moves of the camera, and into clicks.

import { distance, times } from "./vector.js";

/** @typedef {import("./camera.js").Camera} Camera */
/** @typedef {import("./vector.js").Vector} Vector */

/**
 * @typedef {object} Host
 * @property {() => Camera} camera
 * @property {(camera: Camera) => void} move
 * @property {(x: number, y: number, reach: number) => Vector | null} pointAt
 * @property {(x: number, y: number) => void} click
 * @property {import("./api.js").Store} store
 */

const DEGREES_PER_PIXEL = 0.3;
const ZOOM_PER_WHEEL_PIXEL = 0.002;
const WHEEL_PIXELS = [1, 32, 400]; // By `deltaMode`: a pixel, a line, a page.
/** A press that moves fewer pixels than this is a click. */
const CLICK_PIXELS = 4;
/** The camera turns and zooms about what is drawn within so many pixels of the pointer. */
const PIVOT_PIXELS = 24;
/** The least and the greatest span, in diagonals of the store. */
const SPANS = [1e-9, 50];
const KEY_PIXELS = 40;
/** @type {Record<string, [number, number]>} */
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
/** @type {Record<string, number>} */
const ZOOM_KEYS = { "+": 0.8, "=": 0.8, "-": 1.25 };
/** @type {Record<string, Vector>} By the key's place, so that any layout has them together. */
const WALK_KEYS = {
  KeyW: [0, 0, -1],
  KeyS: [0, 0, 1],
  KeyA: [-1, 0, 0],
  KeyD: [1, 0, 0],
  KeyE: [0, 1, 0],
  KeyQ: [0, -1, 0],
};
const SPANS_PER_STEP = 0.04;

export class Controls {
  /** @type {Map<number, {x: number, y: number}>} The pointers that are down. */
  #pointers = new Map();
  /** @type {Vector | null} It holds while the pointer rests or drags: finding it stalls drawing. */
  #pivot = null;
  #travelled = 0;

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Host} host
   */
  constructor(canvas, host) {
    this.host = host;
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.#travelled = this.#pointers.size ? Infinity : 0;
      this.#pointers.set(event.pointerId, { x: event.x, y: event.y });
      this.#pivot = null;
    });
    canvas.addEventListener("pointermove", (event) => this.#onMove(event));
    canvas.addEventListener("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    canvas.addEventListener("pointerup", (event) => {
      const wasDown = this.#pointers.delete(event.pointerId);
      this.#pivot = null;
      if (wasDown && event.button === 0 && this.#travelled < CLICK_PIXELS)
        host.click(event.x, event.y);
    });
    canvas.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
    canvas.addEventListener("dblclick", (event) => {
      const target = this.#pivotAt(event.x, event.y);
      host.move(host.camera().with({ target }));
      this.#zoom(0.4, target);
      this.#pivot = null;
    });
    canvas.addEventListener("keydown", (event) => this.#onKey(event));
  }

  /**
   * Returns what is under the pointer, and brings the camera's target to the same depth.
   * @param {number} x
   * @param {number} y
   * @param {Vector} [fallback] For where nothing is drawn; else the pixel at the target's depth.
   */
  #pivotAt(x, y, fallback) {
    if (!this.#pivot) {
      const hit = this.host.pointAt(x, y, PIVOT_PIXELS);
      if (hit) this.host.move(this.host.camera().focusedOn(hit));
      this.#pivot = !hit && fallback ? fallback : this.host.camera().unproject(x, y, 0);
    }
    return this.#pivot;
  }

  /**
   * @param {number} factor
   * @param {Vector} pivot
   */
  #zoom(factor, pivot) {
    const camera = this.host.camera();
    const span = (factor * camera.pose.span) / (distance(...this.host.store.bounds) || 1);
    if (factor < 1 ? span > SPANS[0] : span < SPANS[1])
      this.host.move(camera.zoomed(factor, pivot));
  }

  /**
   * @param {number} dx
   * @param {number} dy
   * @param {boolean} pans
   * @param {Vector} pivot
   */
  #drag(dx, dy, pans, pivot) {
    const camera = this.host.camera();
    if (pans || this.host.store.drawnAxes.length < 3) this.host.move(camera.panned(dx, dy));
    else this.host.move(camera.orbited(-dx * DEGREES_PER_PIXEL, dy * DEGREES_PER_PIXEL, pivot));
  }

  /** @param {PointerEvent} event */
  #onMove(event) {
    const last = this.#pointers.get(event.pointerId);
    if (!last) {
      this.#pivot = null;
      return;
    }
    const [dx, dy] = [event.x - last.x, event.y - last.y];
    this.#travelled = Math.max(this.#travelled, Math.hypot(dx, dy));
    if (this.#travelled < CLICK_PIXELS) return;
    this.#pointers.set(event.pointerId, { x: event.x, y: event.y });
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (!other) {
      const pans = event.buttons !== 1 || event.shiftKey || event.ctrlKey || event.metaKey;
      this.#drag(dx, dy, pans, this.#pivotAt(last.x, last.y, this.host.camera().pose.target));
      return;
    }
    const pivot = this.#pivotAt((last.x + other.x) / 2, (last.y + other.y) / 2);
    const before = Math.hypot(last.x - other.x, last.y - other.y);
    const after = Math.hypot(event.x - other.x, event.y - other.y);
    this.#drag(dx / 2, dy / 2, true, pivot);
    if (before && after) this.#zoom(before / after, pivot);
  }

  /** @param {WheelEvent} event */
  #onWheel(event) {
    event.preventDefault();
    // A pinch on a touchpad comes as small steps of the wheel with Ctrl.
    const pixels = event.deltaY * WHEEL_PIXELS[event.deltaMode] * (event.ctrlKey ? 4 : 1);
    this.#zoom(Math.exp(pixels * ZOOM_PER_WHEEL_PIXEL), this.#pivotAt(event.x, event.y));
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const { target } = this.host.camera().pose;
    if (event.key in ZOOM_KEYS) {
      this.#zoom(ZOOM_KEYS[event.key], target);
    } else if (event.key in ARROWS) {
      const [dx, dy] = ARROWS[event.key];
      this.#drag(dx * KEY_PIXELS, dy * KEY_PIXELS, event.shiftKey, target);
    } else if (event.code in WALK_KEYS) {
      this.host.move(this.host.camera().walked(times(WALK_KEYS[event.code], SPANS_PER_STEP)));
    } else {
      return;
    }
    this.#pivot = null;
    event.preventDefault();
  }
}
