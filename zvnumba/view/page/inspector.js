// A click shows a vertex as the store has it, and the next one measures from there.

import { ask } from "./api.js";
import { element, make, typed } from "./dom.js";
import { clamp, distance, nearestIn, subtract } from "./vector.js";

/** @typedef {import("./api.js").Vertex} Vertex */
/** @typedef {import("./camera.js").Camera} Camera */
/** @typedef {import("./settings.js").Settings} Settings */
/** @typedef {import("./tree.js").Tile} Tile */
/** @typedef {import("./vector.js").Vector} Vector */

/** A click may miss by so many pixels. */
const REACH = 6;
/** All of a point's disc is at its own depth, so depth tells it from its neighbours best. */
const DEPTH_WEIGHT = 100;

export class Inspector {
  /** @type {Vertex[]} None, one, or the two ends of a distance. */
  #chosen = [];
  /** Clicks are answered in their order. */
  #queue = Promise.resolve();

  /**
   * @param {import("./api.js").Store} store
   * @param {import("./renderer.js").Renderer} renderer
   * @param {(error: unknown) => void} onError
   */
  constructor(store, renderer, onError) {
    this.store = store;
    this.renderer = renderer;
    this.onError = onError;
    element("close-point").onclick = () => this.#choose([]);
    addEventListener("keydown", ({ key }) => key === "Escape" && this.#choose([]));
  }

  /**
   * @param {number} x
   * @param {number} y
   * @param {Settings} settings
   */
  click(x, y, settings) {
    const point = this.renderer.pointAt(x, y, REACH);
    const found = point && this.#nearestVertex(point, settings);
    const answer = async () => {
      if (!found) return this.#choose([]);
      const { tile, index } = found;
      const vertex = await ask("vertex", { ...tile.address, index, color: settings.color });
      const [first, second] = this.#chosen;
      const measures = first && !second && distance(first.place, vertex.place) > 0;
      this.#choose(measures ? [first, vertex] : [vertex]);
    };
    this.#queue = this.#queue.then(answer).catch(this.onError);
  }

  /**
   * Returns the vertex on screen that is nearest to a point of the picture.
   * @param {Vector} point
   * @param {Settings} settings
   */
  #nearestVertex(point, settings) {
    if (!this.renderer.shown) return null;
    const { camera, draws } = this.renderer.shown;
    const [tx, ty, tz] = camera.towards;
    /** @type {{tile: Tile, index: number} | null} */
    let best = null;
    let least = Infinity;
    for (const { tile, inParts, first, count } of draws) {
      if (!tile.loaded) continue;
      const { origin, step, cells, bounds, corners, classes, places } = tile.loaded.content;
      if (distance(point, nearestIn(point, bounds)) ** 2 > least) continue;
      const isHidden = classes.map(({ value }) => settings.hidden.has(value));
      const weight = corners === 1 ? DEPTH_WEIGHT : 0;
      const [px, py, pz] = subtract(point, origin);
      const end = inParts || corners === 1 ? first + count : cells.length / 3;
      for (let at = first; at < end; at++) {
        const index = inParts && tile.grouped ? tile.grouped[at] : at;
        const dx = cells[3 * index] * step - px;
        const dy = cells[3 * index + 1] * step - py;
        const dz = cells[3 * index + 2] * step - pz;
        const away = dx * dx + dy * dy + dz * dz + (weight * (dx * tx + dy * ty + dz * tz)) ** 2;
        if (away < least && !isHidden[places[index]]) {
          least = away;
          best = { tile, index };
        }
      }
    }
    return best;
  }

  /** @param {Vertex[]} chosen */
  #choose(chosen) {
    this.#chosen = chosen;
    const last = chosen.at(-1);
    element("point").hidden = !last;
    const noun = this.store.geometry === "point_cloud" ? "Point" : "Vertex";
    element("point-title").textContent = last?.level ? `Mean at level ${last.level}` : noun;
    fill("fields", last?.rows ?? []);
    fill("distance", chosen.length === 2 ? this.#measures(chosen[0].place, chosen[1].place) : []);
    if (this.renderer.shown) this.mark(this.renderer.shown.camera);
  }

  /**
   * @param {Vector} from
   * @param {Vector} to
   * @returns {[string, string][]}
   */
  #measures(from, to) {
    const { axes, drawnAxes, unit, inDegrees } = this.store;
    const length = distance(from, to);
    // Millimetres if the unit is a metre, and at least four digits whatever it is.
    const decimals = clamp(Math.ceil(3 - Math.log10(length)), 3, 20);
    /** @param {number} value */
    const text = (value) => `${inDegrees ? "≈ " : ""}${value.toFixed(decimals)} ${unit}`.trim();
    const offset = subtract(to, from);
    /** @type {[string, string][]} */
    const along = drawnAxes.map((axis, index) => [`along ${axes[axis]}`, text(offset[index])]);
    return [["distance", text(length)], ...along];
  }

  /**
   * Puts the rings on the chosen vertices, and the line between them.
   * @param {Camera} camera
   */
  mark(camera) {
    const [a, b] = this.#chosen.map(({ place }) => camera.project(place));
    place("first-mark", a && { cx: a.x, cy: a.y });
    place("second-mark", b && { cx: b.x, cy: b.y });
    place("span", a && b && { x1: a.x, y1: a.y, x2: b.x, y2: b.y });
  }
}

/**
 * @param {string} id
 * @param {Record<string, number> | null | undefined} attributes Nothing hides the shape.
 */
function place(id, attributes) {
  const shape = typed(id, SVGElement);
  shape.style.visibility = attributes ? "visible" : "hidden";
  for (const [name, value] of Object.entries(attributes ?? {}))
    shape.setAttribute(name, `${value}`);
}

/**
 * @param {string} id
 * @param {[string, string][]} rows
 */
function fill(id, rows) {
  const lines = rows.map(([name, value]) =>
    make("tr", {}, make("th", {}, name), make("td", {}, value)),
  );
  element(id).replaceChildren(...lines);
}
