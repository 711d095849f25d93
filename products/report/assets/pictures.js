// A panel: one picture with its caption, and what is drawn over it.

const SHADOWS = [[255, 233, 140], [0, 42, 92], [214, 206, 172], [92, 106, 130]];
const CLOUDS = { "not judged": [40, 40, 40], clear: [0, 114, 178], "thin cloud": [176, 196, 214], "thick cloud": [255, 255, 255] };

class Panel {
  constructor(title) {
    this.canvas = html("canvas", { role: "img", "aria-label": title });
    this.overlay = svg("svg", { viewBox: "-50 -50 100 100" });
    this.remark = html("span", {});
    const picture = html("div", { class: "picture" }, this.canvas, this.overlay);
    this.node = html("figure", {}, html("figcaption", {}, html("b", { title }, title), this.remark), picture);
    picture.onpointermove = (event) => this.point(event, picture.getBoundingClientRect());
    picture.onpointerleave = () => (this.remark.textContent = this.said);
  }

  /** `palette` gives the colour of each code of a grey picture. */
  async show(url, remark, palette, top) {
    const turn = (this.turn = {});
    const image = url && Object.assign(new Image(), { src: url });
    if (image) await image.decode();
    if (turn !== this.turn) return;
    this.remark.textContent = this.said = image ? remark : "none at this time";
    Object.assign(this, { top, codes: null });
    Object.assign(this.canvas, { width: image?.width ?? 1, height: image?.height ?? 1 });
    if (!image) return;
    const context = this.canvas.getContext("2d", { willReadFrequently: true });
    context.drawImage(image, 0, 0);
    if (!palette) return;
    const pixels = context.getImageData(0, 0, image.width, image.height);
    this.codes = pixels.data.slice();
    for (let k = 0; k < this.codes.length; k += 4) {
      [pixels.data[k], pixels.data[k + 1], pixels.data[k + 2]] = palette[this.codes[k]] ?? palette[0];
    }
    context.putImageData(pixels, 0, 0);
  }

  /** `top` is the irradiance at the bright end of the day's scale. */
  showIrradiance(day, picture, remark, top) {
    const palette = picture && index.colours.map((_, code) => index.colours[Math.round((code * picture.top) / top)]);
    return this.show(day.images[picture?.image], remark, palette, picture?.top);
  }

  point(event, box) {
    if (!this.codes || !this.top) return;
    const side = this.canvas.width;
    const cell = (share) => Math.max(0, Math.min(side - 1, Math.floor(share * side)));
    const at = cell((event.clientY - box.top) / box.height) * side + cell((event.clientX - box.left) / box.width);
    this.remark.textContent = `≈ ${10 * Math.round((this.codes[4 * at] * this.top) / 2550)} W/m²`;
  }

  /** North, a scale bar, the site, and a minute's motion, over a square of 2 × `half` metres. */
  annotate(half, places, motions) {
    const scale = 50 / half;
    const at = ([east, north]) => [east * scale, -north * scale];
    const line = (d, kind = "") => [svg("path", { d, class: "edge" }), svg("path", { d, class: `line ${kind}` })];
    const marks = [];
    for (const place of places.toSorted((a, b) => (a.role === "input") - (b.role === "input"))) {
      const name = svg("title", {}, place.id);
      if (place.rings) {
        marks.push(svg("path", { class: "area", d: place.rings.map((ring) => `M${ring.map(at).join("L")}Z`).join("") }, name));
        continue;
      }
      const [x, y] = at(place.at);
      marks[place.role ? "push" : "unshift"](
        place.role
          ? svg("circle", { cx: x, cy: y, r: 0.9, class: place.role === "input" ? "input" : "held" }, name)
          : svg("rect", { x: x - 1.4, y: y - 1.4, width: 2.8, height: 2.8, class: "camera" }, name),
      );
    }
    for (const { u, v } of motions.filter((motion) => motion.speed > 0)) {
      const [x, y] = at([60 * u, 60 * v]).map((part) => part * Math.min(1, 90 / (60 * scale * Math.hypot(u, v))));
      const barb = (turn) => [Math.cos, Math.sin].map((f) => 3.5 * f(Math.atan2(y, x) + turn));
      marks.push(...line(`M${-x / 2},${-y / 2}l${x},${y}l${barb(2.7)}M${x / 2},${y / 2}l${barb(-2.7)}`, "arrow"));
    }
    const power = 10 ** Math.floor(Math.log10(half / 2));
    const metres = power * [5, 2, 1].find((step) => step * power <= half / 2);
    this.overlay.replaceChildren(
      ...marks,
      ...line(`M-45,43.5v2h${metres * scale}v-2M44,-32v-8l-2,3.5m2,-3.5l2,3.5`),
      svg("text", { x: -45, y: 41.5 }, metres < 1000 ? `${metres} m` : `${metres / 1000} km`),
      svg("text", { x: 44, y: -42, "text-anchor": "middle" }, "N"),
    );
  }
}
