// The Ace editor, with a session for each file.

const { Range } = ace.require("ace/range");
const { Mode } = ace.require("ace/mode/text");
const { TextHighlightRules } = ace.require("ace/mode/text_highlight_rules");

const words = (text) => `\\b(?:${text.split(" ").join("|")})\\b`;
const SHARED = [
  { token: "comment", regex: "#.*$" },
  { token: "string", regex: '"[^"]*"' },
  { token: "constant.numeric", regex: "\\b\\d{4}-\\d\\d-\\d\\d|\\b\\d[\\d_]*(?:\\.\\d+)?(?:%|bp)?" },
];
const RULES = {
  product: [
    ...SHARED,
    { token: "support.function", regex: "\\b\\w+(?=\\()" },
    {
      token: "keyword",
      regex: words(
        "product currency underlyings calendar holidays roll rolled using terms table let state on " +
        "if else pay as stop require every after from until over since at and or not continuously " +
        "otherwise between except falling rising by of in issuer holder chooses " +
        "business days? weeks? months? years?"),
    },
    { token: "variable.language", regex: words("today previous n spot true false") },
    { token: "text", regex: "\\w+" },
  ],
  market: [...SHARED, { token: "keyword", regex: "^\\s*\\[[a-z].*\\]" }, { token: "text", regex: "\\w+" }],
};

function session(rules) {
  const mode = new Mode();
  mode.lineCommentStart = "#";
  mode.HighlightRules = function () { this.$rules = { start: rules.map((rule) => ({ ...rule })) }; };
  mode.HighlightRules.prototype = Object.create(TextHighlightRules.prototype);
  const created = ace.createEditSession("", mode);
  created.setOptions({ useWorker: false, tabSize: 4, useSoftTabs: true, wrap: true });
  return created;
}

export const sessions = {
  product: session(RULES.product),
  market: session(RULES.market),
  later: session(RULES.market),
  scenarios: session(RULES.market),
};
export const editor = ace.edit("editor", { showPrintMargin: false, fontSize: 13, highlightActiveLine: false });
editor.renderer.setScrollMargin(8, 8);

// The server counts characters, and Ace counts UTF-16 units.
export function rangeOf(name, { start, end }) {
  const place = ([row, column]) => [row, [...sessions[name].getLine(row)].slice(0, column).join("").length];
  return new Range(...place(start), ...place(end));
}

const markers = {};

export function underline(problems) {
  for (const [name, target] of Object.entries(sessions)) {
    const own = problems.filter((problem) => problem.file === name);
    markers[name]?.forEach((marker) => target.removeMarker(marker));
    markers[name] = own.map((problem) => {
      const range = rangeOf(name, problem);
      if (range.isEmpty()) range.start.column = Math.max(0, range.start.column - 1);
      return target.addMarker(range, `underline-${problem.severity}`, "text", true);
    });
    target.setAnnotations(own.map(({ start, message, severity }) => ({ row: start[0], text: message, type: severity })));
  }
}
