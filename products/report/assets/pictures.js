// A panel: one picture with its caption, and what is drawn over it.

const SHADOWS = { sun: [255, 233, 140], shade: [0, 42, 92], "sun, filled in": [214, 206, 172], "shade, filled in": [92, 106, 130] };
const CLOUDS = { "not judged": [40, 40, 40], clear: [0, 114, 178], "thin cloud": [176, 196, 214], "thick cloud": [255, 255, 255] };

class Panel {
  /** A panel that is `pinnable` shows the ground, and a place can be pinned on it. */
  constructor(title, pinnable = false) {
    this.canvas = html("canvas", { role: "img", "aria-label": title });
    this.overlay = svg("svg", { viewBox: "-50 -50 100 100" });
    this.remark = html("span", {});
    this.marker = svg("svg", { viewBox: "-50 -50 100 100", style: "pointer-events: none" });
    const picture = html("div", { class: "picture" }, this.canvas, this.overlay, this.marker);
    this.node = html("figure", {}, html("figcaption", {}, html("b", { title }, title), this.remark), picture);
    const under = (event) => {
      const box = picture.getBoundingClientRect();
      return [2 * this.half * ((event.clientX - box.left) / box.width - 0.5), 2 * this.half * (0.5 - (event.clientY - box.top) / box.height)];
    };
    picture.onpointermove = (event) => ((this.hovered = event.pointerType === "touch" ? null : under(event)), this.caption());
    picture.onpointerleave = () => ((this.hovered = null), this.caption());
    this.pinnable = pinnable;
    if (!pinnable) return;
    fill(picture, { tabindex: 0, role: "application", "aria-label": `${title}. The arrow keys move the pin, and Escape removes it.` }, []);
    picture.onclick = (event) => this.half && setPin(under(event));
    picture.onkeydown = (event) => this.half && movePin(event, this.half);
  }

  /** `palette` gives the colour of each code of a grey picture. */
  async show(url, remark, palette, top) {
    const turn = (this.turn = {});
    const image = url && Object.assign(new Image(), { src: url });
    if (image) await image.decode();
    if (turn !== this.turn) return;
    this.said = image ? remark : "none at this time";
    Object.assign(this, { top, codes: null });
    Object.assign(this.canvas, { width: image?.width ?? 1, height: image?.height ?? 1 });
    this.caption();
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
    this.caption();
  }

  /** `top` is the irradiance at the bright end of the day's scale. */
  showIrradiance(day, picture, remark, top) {
    const palette = picture && index.colours.map((_, code) => index.colours[Math.round((code * picture.top) / top)]);
    return this.show(day.images[picture?.image], remark, palette, picture?.top);
  }

  /** Marks the pin, and gives the value under the pointer, or else at the pin. */
  caption() {
    const pinned = this.pinnable && this.half && pin;
    const place = this.hovered ?? pinned;
    const value = place && this.codes && this.top ? valueAt(this.codes, this.canvas.width, this.top, this.half, place) : null;
    this.remark.textContent = value == null ? this.said : `≈ ${number(value)} W/m²`;
    const d = pinned && `M${(50 * pin[0]) / this.half},${(-50 * pin[1]) / this.half}m-5,0h3.5m3,0h3.5m-5,-5v3.5m0,3v3.5`;
    this.marker.replaceChildren(...(d ? [svg("path", { d, class: "edge" }), svg("path", { d, class: "line pin" })] : []));
  }

  /** North, a scale bar, the site, and a minute's motion, over a square of 2 × `half` metres. */
  annotate(half, places, motions) {
    this.half = half;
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

/** The W/m², to the nearest 10, at a place on a square map of RGBA `codes`. Off the map it is null. */
function valueAt(codes, side, top, half, [east, north]) {
  if (!(Math.max(Math.abs(east), Math.abs(north)) <= half)) return null;
  const cell = (metres) => Math.min(side - 1, Math.floor((0.5 + metres / (2 * half)) * side));
  return 10 * Math.round((codes[4 * (cell(-north) * side + cell(east))] * top) / 2550);
}
