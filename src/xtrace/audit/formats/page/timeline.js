{
  const PAGE_SIZE = 100;
  const LINKS_SHOWN = 200;
  const { noun, spans, handovers, critical, criticalTook } = dataOf("timeline");
  const [whole, ...parts] = spans;
  const spanOf = new Map(spans.map((span) => [span.id, span]));
  const onPath = new Set(critical);
  const total = spans.reduce((end, span) => Math.max(end, span.start + span.took), 0.01);
  const replayed = ({ outcome }) => outcome === "hit" || outcome === "covered";
  const ORDERS = { start: () => 0, took: (a, b) => b.took - a.took, ran: (a, b) => replayed(a) - replayed(b) };
  let matches = [];
  let start = 0;

  const time = (ms) => (ms < 1000 ? `${+ms.toFixed(1)} ms` : `${+(ms / 1000).toFixed(2)} s`);
  const percent = (ms) => `${(100 * ms) / total}%`;
  const badge = (outcome, text = outcome) => element("span", `badge ${outcome}`, text);
  // It is no fault if a build cannot be replayed as a whole.
  const tone = (span) => (span === whole && noun === "step" && !replayed(span) ? "whole" : span.outcome);
  const emphasis = ({ id }) => (onPath.has(id) ? "critical" : "");

  function link({ id, label }) {
    const made = element("a", "", label);
    made.href = "#detail";
    made.dataset.span = id;
    return made;
  }

  function drawLegend() {
    const counts = new Map();
    for (const { outcome } of parts) counts.set(outcome, (counts.get(outcome) ?? 0) + 1);
    if (parts.every(({ outcome }) => outcome === "traced")) {
      // Nothing was looked up, so there are no outcomes to tell apart.
      byId("spans").parentElement.classList.add("only-traced");
      byId("span-order").querySelector('[value="ran"]').remove();
      byId("span-kind").options[0].text = `All ${noun}s`;
      counts.clear();
    }
    for (const [outcome, count] of [...counts].sort()) {
      byId("legend").append(badge(outcome, `${number(count)} ${outcome}`));
      byId("span-kind").append(new Option(outcome, outcome));
    }
    if (!critical.length) return;
    const length = `${number(critical.length)} ${noun}${critical.length === 1 ? "" : "s"}`;
    byId("legend").append(badge("critical", `critical path: ${length}, ${time(criticalTook)} of ${time(whole.took)}`));
  }

  function drawAxis() {
    const power = 10 ** Math.floor(Math.log10(total / 8));
    const gap = [1, 2, 5, 10].map((factor) => factor * power).find((size) => total / size <= 8);
    for (let ms = 0; ms < total * 0.96; ms += gap) {
      byId("axis").appendChild(element("span", "", time(ms))).style.left = percent(ms);
    }
  }

  function drawBars() {
    const lanes = [];
    for (const span of spans.filter(({ outcome }) => outcome !== "covered")) {
      // Text that nobody could read would slow the layout of a large build.
      const bar = element("div", `bar ${tone(span)} ${emphasis(span)}`, span.took > total / 40 ? span.label : "");
      Object.assign(bar.style, { left: percent(span.start), width: percent(span.took) });
      bar.title = [`${span.label}: ${span.outcome}, ${time(span.took)}`, ...span.reasons].join("\n");
      bar.dataset.span = span.id;
      (lanes[span.lane] ??= element("div", "lane")).append(bar);
    }
    lanes.forEach((lane) => byId("lanes").append(lane));
  }

  function describe(span) {
    const files = (near, far) => {
      const found = handovers.filter((handover) => handover[near] === span.id);
      const lines = found.slice(0, LINKS_SHOWN).map((handover) => [link(spanOf.get(handover[far])), `: ${handover[2]}`]);
      return found.length > LINKS_SHOWN ? [...lines, [`and ${number(found.length - LINKS_SHOWN)} more`]] : lines;
    };
    const facts = {
      command: [[span.command]],
      took: span.outcome === "covered" ? [] : [[`${time(span.took)}, from ${time(span.start)}`]],
      why: span.reasons.map((reason) => [reason]),
      inside: span.parent === null ? [] : [[link(spanOf.get(span.parent))]],
      "read from": files(1, 0),
      "read by": files(0, 1),
    };
    const list = element("dl", "");
    for (const [name, lines] of Object.entries(facts).filter(([, lines]) => lines.length)) {
      list.append(element("dt", "", name), element("dd", "", ...lines.map((line) => element("div", "", ...line))));
    }
    const title = element("b", "", span === whole ? span.label : `${noun} ${span.id}: ${span.label}`);
    byId("detail").replaceChildren(element("div", "headline", title, badge(tone(span), span.outcome)), list);
    byId("detail").hidden = false;
    byId("detail").scrollIntoView({ block: "nearest" });
  }

  function row(span) {
    const [reason = "", ...others] = span.reasons;
    return element(
      "tr",
      emphasis(span),
      element("td", "number muted", span.id),
      element("td", "", badge(span.outcome)),
      element("td", "", link(span)),
      element("td", "", others.length ? `${reason}, and ${others.length} more` : reason),
      element("td", "number", span.outcome === "covered" ? "" : time(span.took)),
    );
  }

  function show(first) {
    start = first;
    const end = Math.min(start + PAGE_SIZE, matches.length);
    byId("spans").replaceChildren(...matches.slice(start, end).map(row));
    byId("spans").scrollTop = 0;
    byId("span-range").textContent = end ? `${number(start + 1)} to ${number(end)} of ${number(matches.length)}` : "No match";
    byId("span-previous").disabled = start === 0;
    byId("span-next").disabled = end === matches.length;
  }

  function filter() {
    const words = byId("span-search").value.toLowerCase().split(" ").filter(Boolean);
    const kind = byId("span-kind").value;
    matches = parts.filter((span) => {
      if (kind && kind !== span.outcome && kind !== emphasis(span)) return false;
      const text = [span.label, span.command, ...span.reasons].join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    });
    matches.sort(ORDERS[byId("span-order").value]);
    show(0);
  }

  for (const id of ["span-search", "span-kind", "span-order"]) byId(id).addEventListener("input", filter);
  byId("span-previous").addEventListener("click", () => show(start - PAGE_SIZE));
  byId("span-next").addEventListener("click", () => show(start + PAGE_SIZE));
  byId("timeline").addEventListener("click", (event) => {
    if (!event.target.dataset.span) return;
    event.preventDefault();
    describe(spanOf.get(Number(event.target.dataset.span)));
  });
  drawLegend();
  drawAxis();
  drawBars();
  filter();
}
