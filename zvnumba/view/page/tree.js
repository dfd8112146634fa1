// The tiles that the page knows of: loads those that are wanted, and drops the longest unused.

import { ask } from "./api.js";

/** @typedef {import("./api.js").Bounds} Bounds */
/** @typedef {import("./api.js").Content} Content */
/** @typedef {import("./camera.js").Camera} Camera */
/** @typedef {import("./choose.js").Choice} Choice */
/** @typedef {import("./choose.js").Want} Want */

/** A browser opens six connections to a server; the others stay free for a click or a legend. */
const REQUESTS = 4;
/** Tiles that are out of use are kept until there are this many budgets of vertices. */
const BUDGETS_KEPT = 3;
const FEWEST_KEPT = 2_000_000;

export class Tile {
  /** @type {{content: Content, color: string} | null} */
  loaded = null;
  /** @type {Tile[] | null} Null until they are known. */
  children = null;
  /** @type {Uint32Array | null} Its vertices, or its links' corners, grouped by child. */
  grouped = null;
  failed = false;
  /** @type {Camera | null} */
  #measuredFor = null;
  #pixelLength = Infinity;

  /**
   * @param {{step: number | null, path: string}} address
   * @param {import("./api.js").Child} child
   * @param {number} firstElement Where its part starts in the parent's `grouped`.
   */
  constructor(address, { level, bounds, count, share, elements }, firstElement) {
    this.address = address;
    this.level = level;
    this.bounds = bounds;
    this.count = count;
    this.share = share;
    this.elements = elements;
    this.firstElement = firstElement;
  }

  /**
   * Returns the tile above all others of one step of the slider, or of all steps.
   * @param {number | null} step
   * @param {Bounds} bounds
   */
  static root(step, bounds) {
    return new Tile(
      { step, path: "" },
      { level: null, bounds, count: 0, share: 1, elements: 0 },
      0,
    );
  }

  /**
   * It is judged by the bounds that were foretold, so that loading it changes no choice.
   * @param {Camera} camera
   */
  pixelLength(camera) {
    if (this.#measuredFor !== camera) {
      this.#measuredFor = camera;
      this.#pixelLength = camera.pixelLength(this.bounds);
    }
    return this.#pixelLength;
  }

  /** @param {import("./api.js").Children} answer */
  adopt({ children, elements }) {
    const { step, path } = this.address;
    let first = 0;
    this.grouped = elements;
    this.children = children.map((child, number) => {
      const tile = new Tile({ step, path: path ? `${path}.${number}` : `${number}` }, child, first);
      first += child.elements;
      return tile;
    });
  }
}

export class Loader {
  /** @type {Set<Tile>} The tiles that have content, from the longest unused on. */
  #held = new Set();
  /** @type {Set<Tile>} */
  #busy = new Set();
  /** @type {Set<Tile>} */
  #failed = new Set();

  /**
   * @param {object} listeners
   * @param {() => void} listeners.onSettled A request has ended, well or not.
   * @param {(content: Content) => void} listeners.onDropped
   * @param {(error: unknown) => void} listeners.onError
   */
  constructor(listeners) {
    this.listeners = listeners;
  }

  /**
   * Starts the most pressing requests.
   * @param {Choice} choice
   */
  request({ wants, color }) {
    for (const want of wants.sort((a, b) => b.priority - a.priority)) {
      if (this.#busy.size >= REQUESTS) break;
      if (!this.#busy.has(want.tile)) this.#load(want, color);
    }
  }

  /**
   * @param {Want} want
   * @param {string} color
   */
  async #load({ tile, spacing }, color) {
    this.#busy.add(tile);
    try {
      if (spacing === null) {
        tile.adopt(await ask("children", { ...tile.address, color }));
      } else {
        const content = await ask("tile", { ...tile.address, color, spacing });
        if (tile.loaded) this.listeners.onDropped(tile.loaded.content);
        tile.loaded = { content, color };
        this.#held.add(tile);
      }
    } catch (error) {
      tile.failed = true;
      this.#failed.add(tile);
      this.listeners.onError(error);
    }
    this.#busy.delete(tile);
    this.listeners.onSettled();
  }

  /** Lets the tiles that failed be asked for again. */
  forgetFailures() {
    for (const tile of this.#failed) tile.failed = false;
    this.#failed.clear();
  }

  /**
   * Drops tiles that are not in use while too much is held.
   * @param {Set<Tile>} used Parents before their children.
   * @param {number} budget
   */
  evict(used, budget) {
    // A parent goes behind its children, so that it is dropped after them.
    for (const tile of [...used].reverse()) {
      if (this.#held.delete(tile)) this.#held.add(tile);
    }
    /** @param {Tile} tile */
    const size = (tile) => (tile.loaded?.content.cells.length ?? 0) / 3;
    let total = 0;
    for (const tile of this.#held) total += size(tile);
    for (const tile of this.#held) {
      if (total <= Math.max(BUDGETS_KEPT * budget, FEWEST_KEPT)) break;
      if (used.has(tile) || this.#busy.has(tile) || !tile.loaded) continue;
      total -= size(tile);
      this.listeners.onDropped(tile.loaded.content);
      tile.loaded = tile.children = tile.grouped = null;
      this.#held.delete(tile);
    }
  }
}
