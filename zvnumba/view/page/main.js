// The page: holds the camera and the settings, and after each change chooses, loads and draws.

import { ask } from "./api.js";
import { Camera } from "./camera.js";
import { choose } from "./choose.js";
import { Controls } from "./controls.js";
import { typed } from "./dom.js";
import { Inspector } from "./inspector.js";
import { Legend } from "./legend.js";
import { coveredByPanel, setUpPanel, showAutomaticColor, showPose, showSettings } from "./panel.js";
import { Renderer } from "./renderer.js";
import { fromAddress, toAddress } from "./settings.js";
import { showBusy, showError, showFailure, showScale, showStatus } from "./status.js";
import { Loader, Tile } from "./tree.js";

/** @typedef {import("./api.js").Store} Store */
/** @typedef {import("./choose.js").Choice} Choice */
/** @typedef {import("./settings.js").Settings} Settings */

/** The budget, and the milliseconds between pictures while only tiles are arriving. */
const WITH_GRAPHICS_CARD = { budget: 3e6, pause: 50 };
const IN_SOFTWARE = { budget: 5e5, pause: 1000 };
/** Browsers refuse a page that changes its address many times a second. */
const ADDRESS_PAUSE = 200;

class Page {
  #frame = 0;
  #drawnAt = -Infinity;
  #pauseTimer = 0;
  #addressTimer = 0;

  /**
   * @param {Store} store
   * @param {Renderer} renderer
   */
  constructor(store, renderer) {
    this.store = store;
    this.renderer = renderer;
    this.pace = renderer.isSoftware ? IN_SOFTWARE : WITH_GRAPHICS_CARD;
    /** @type {Settings} */
    this.defaults = {
      color: "auto",
      hidden: new Set(),
      size: 1,
      shading: 1,
      budget: this.pace.budget,
      step: store.slider ? 0 : null,
    };
    const { settings, pose } = fromAddress(location.hash, this.defaults, store);
    this.settings = settings;
    this.camera = new Camera({ ...firstPose(store), ...pose }, innerWidth, innerHeight);
    /** Until the user moves the camera, it shows everything however it is turned. */
    this.showsAll = !pose.target;
    this.root = Tile.root(settings.step, store.bounds);
    /** The tree on screen. After a step of the slider it stays until the new one is whole. */
    this.shownRoot = this.root;
    this.legend = new Legend((hidden) => this.change({ hidden }));
    this.inspector = new Inspector(store, renderer, (error) => this.#report(error));
    this.loader = new Loader({
      onSettled: () => this.#onSettled(),
      onDropped: (content) => renderer.release(content),
      onError: (error) => this.#report(error),
    });
  }

  start() {
    const { store, renderer } = this;
    setUpPanel(store, {
      change: (changes) => this.change(changes),
      turn: (changes) => this.#adjust(this.camera.with(changes)),
      frameAll: () => this.#frameAll(this.camera),
    });
    if (this.showsAll) this.camera = this.camera.framing(store.outline, coveredByPanel());
    new Controls(renderer.canvas, {
      store,
      camera: () => this.camera,
      move: (camera) => this.move(camera),
      pointAt: (x, y, reach) => renderer.pointAt(x, y, reach),
      click: (x, y) => this.inspector.click(x, y, this.settings),
    });
    addEventListener("resize", () =>
      this.#adjust(new Camera(this.camera.pose, innerWidth, innerHeight)),
    );
    addEventListener("hashchange", () => {
      const { settings, pose } = fromAddress(location.hash, this.defaults, store);
      this.change(settings);
      if (pose.target) this.move(this.camera.with(pose));
    });
    showSettings(store, this.settings);
    showPose(this.camera.pose);
    this.loader.request(this.#choose(this.root));
    this.#loadLegend();
  }

  /** @param {Camera} camera */
  move(camera) {
    this.camera = camera;
    this.showsAll = false;
    showPose(camera.pose);
    this.#onChanged();
  }

  /** @param {Camera} camera */
  #frameAll(camera) {
    this.move(camera.framing(this.store.outline, coveredByPanel()));
    this.showsAll = true;
  }

  /** @param {Camera} camera Another direction or window for the same view. */
  #adjust(camera) {
    if (this.showsAll) this.#frameAll(camera);
    else this.move(camera);
  }

  /** @param {Partial<Settings>} changes */
  change(changes) {
    const before = this.settings;
    this.settings = { ...before, ...changes };
    if (this.settings.step !== before.step)
      this.root = Tile.root(this.settings.step, this.store.bounds);
    if (this.settings.color !== before.color) {
      this.loader.forgetFailures();
      this.#loadLegend();
    }
    showSettings(this.store, this.settings);
    this.#onChanged();
  }

  #onChanged() {
    showBusy();
    this.#requestFrame();
    clearTimeout(this.#addressTimer);
    this.#addressTimer = setTimeout(() => {
      history.replaceState(null, "", toAddress(this.settings, this.defaults, this.camera.pose));
    }, ADDRESS_PAUSE);
  }

  async #loadLegend() {
    const { color } = this.settings;
    this.legend.reset();
    try {
      const legend = await ask("legend", { color });
      if (color === "auto") showAutomaticColor(legend.name);
      if (color === this.settings.color) this.legend.describe(legend);
    } catch (error) {
      this.#report(error);
    }
  }

  /** @param {unknown} error */
  #report(error) {
    showError(error, () => {
      this.loader.forgetFailures();
      this.#loadLegend();
      this.#onChanged();
    });
  }

  /** @param {Tile} root */
  #choose(root) {
    return choose(root, this.camera, this.settings.color, this.settings.budget);
  }

  /** Keeps the requests going, and draws what has come: the first and the last of it at once. */
  #onSettled() {
    const choice = this.#choose(this.root);
    this.loader.request(choice);
    if (choice.wants.length && !choice.draws.length) return;
    const wait = choice.wants.length ? this.#drawnAt + this.pace.pause - performance.now() : 0;
    clearTimeout(this.#pauseTimer);
    if (wait > 0) this.#pauseTimer = setTimeout(() => this.#requestFrame(), wait);
    else this.#requestFrame();
  }

  #requestFrame() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #draw() {
    const { camera, settings, store } = this;
    const wanted = this.#choose(this.root);
    this.loader.request(wanted);
    if (!wanted.hasHoles) this.shownRoot = this.root;
    const { draws, used } = this.shownRoot === this.root ? wanted : this.#choose(this.shownRoot);
    this.renderer.draw(draws, camera, settings, store);
    this.#drawnAt = performance.now();
    this.loader.evict(new Set([...used, ...wanted.used]), settings.budget);

    const painted = draws
      .map(({ tile }) => tile.loaded)
      .filter((each) => each?.color === settings.color);
    this.legend.update(
      painted.map((each) => each?.content.classes ?? []),
      settings.hidden,
    );
    this.inspector.mark(camera);
    showScale(camera, store);
    showStatus(draws, wanted.wants.length > 0, wanted.isCut);
  }
}

/**
 * Returns the direction of the first view: from a corner, or from above if the store is flat.
 * @param {Store} store
 * @returns {import("./camera.js").Pose}
 */
function firstPose({ views, bounds, drawnAxes }) {
  const perspective = drawnAxes.length === 3 && bounds[0][2] < bounds[1][2];
  const [azimuth, elevation] = perspective ? views.oblique : views.top;
  return { target: bounds[0], span: 1, azimuth, elevation, perspective, yUp: false };
}

try {
  const canvas = typed("canvas", HTMLCanvasElement);
  canvas.addEventListener("webglcontextlost", () =>
    showFailure("The browser took the graphics card from the page. A lower budget may help."),
  );
  // The server reads the store while the shaders compile.
  const [store, renderer] = await Promise.all([ask("store"), (async () => new Renderer(canvas))()]);
  new Page(store, renderer).start();
  if (store.warning) showError(store.warning);
} catch (error) {
  showFailure(error);
}
