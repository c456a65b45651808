// The text in the editor is the only state: form fields and Solve edit it, and results follow it.

import { editor, rangeOf, sessions, underline } from "./editor.js";

const byId = (id) => document.getElementById(id);
const STORAGE = "payoffdsl.workbench";
const page = crypto.randomUUID();
let edit = 0;
let timer;
let name = "product";
let tables = {};
let terms = [];
let library = {};

const texts = () => ({ product: sessions.product.getValue(), market: sessions.market.getValue() });
const status = (text) => { byId("status").textContent = text; };

function element(tag, properties, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

// Resolves to null if the text has changed meanwhile.
async function ask(action, extra = {}) {
  const asked = edit;
  try {
    const response = await fetch(`api/${action}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ ...texts(), tables, page, edit, ...extra }),
    });
    const answer = await response.json();
    return asked === edit && !answer.superseded ? answer : null;
  } catch {
    status("The server does not answer. Is `payoff serve` still running?");
    return null;
  }
}

function showTab(tab) {
  editor.setSession(sessions[tab]);
  for (const button of document.querySelectorAll("nav button")) {
    button.classList.toggle("current", button.dataset.tab === tab);
  }
}

function showProblems(problems) {
  underline(problems);
  byId("problems").replaceChildren(...problems.map((problem) => {
    const place = problem.file ? `${problem.file}, line ${problem.start[0] + 1}: ` : "";
    const onclick = () => {
      if (!sessions[problem.file]) return;
      showTab(problem.file);
      editor.gotoLine(problem.start[0] + 1, problem.start[1]);
      editor.focus();
    };
    return element("li", { className: problem.severity, onclick },
      place + problem.message, element("small", {}, problem.hint ?? ""));
  }));
  const failed = problems.some((problem) => problem.severity === "error");
  if (failed) status("Not priced: see the errors under the editor");
  return failed;
}

// Replaces a field's text in the file, and keeps the field pointing at the new text.
function write(file, field, text) {
  const range = rangeOf(file, field);
  if (sessions[file].getTextRange(range) !== field.text) return;
  sessions[file].replace(range, text);
  Object.assign(field, { text, end: [field.start[0], field.start[1] + [...text].length] });
}

function showFields(container, file, fields) {
  // Never under the user's fingers, unless the text has since changed some other way.
  const typing = container.contains(document.activeElement) && document.activeElement.field;
  if (typing && sessions[file].getTextRange(rangeOf(file, typing)) === typing.text) return;
  container.replaceChildren(...fields.flatMap((field, index) => {
    const quoted = field.text.startsWith('"');
    const value = quoted ? field.text.slice(1, -1) : field.text;
    const input = element("input", { field, value, title: value, name: [field.group, field.name].filter(Boolean).join(".") });
    input.oninput = () => {
      const quote = quoted || (file === "market" && /%|bp/.test(input.value));
      write(file, field, quote ? `"${input.value}"` : input.value);
    };
    const heading = field.group && field.group !== fields[index - 1]?.group ? [element("h3", {}, field.group)] : [];
    return [...heading, element("label", {}, field.name.replaceAll("_", " "), input)];
  }));
}

function showTerms(fields) {
  terms = fields;
  const names = fields.filter((field) => field.numeric).map((field) => field.name);
  const chosen = [byId("solve-term").value, "coupon"].find((term) => names.includes(term));
  byId("solve-term").replaceChildren(...names.map((term) => new Option(term, term, false, term === chosen)));
  showFields(byId("term-fields"), "product", fields);
}

async function refresh() {
  const checked = await ask("check");
  if (!checked) return;
  if (checked.terms) showTerms(checked.terms);
  if (checked.market) showFields(byId("market-fields"), "market", checked.market);
  if (showProblems(checked.problems)) return;
  for (const action of ["price", "figures", "ladders"]) {
    const answer = await ask(action);
    if (!answer || (answer.problems && showProblems(answer.problems))) return;
    for (const [id, markup] of Object.entries(answer.panels)) {
      byId(id).innerHTML = markup; // the server has escaped every text in it
      byId(id).classList.remove("stale");
    }
    if ("notional" in answer) byId("solve-price").placeholder = answer.notional ?? "";
  }
  status("Up to date");
}

function changed() {
  edit += 1;
  try {
    localStorage.setItem(STORAGE, JSON.stringify({ ...texts(), name }));
    localStorage.setItem(`${STORAGE}.tables`, JSON.stringify(tables));
  } catch {
    localStorage.removeItem(`${STORAGE}.tables`); // a long history may not fit, but the texts do
  }
  for (const panel of byId("results").children) panel.classList.add("stale");
  status("Pricing…");
  clearTimeout(timer);
  timer = setTimeout(refresh, 200);
}

// Through the document, so that Undo brings back what was there.
const load = (file, text) => sessions[file].getDocument().setValue(text);

function download(filename, text, type = "text/plain") {
  const href = URL.createObjectURL(new Blob([text], { type }));
  element("a", { href, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10000);
}

async function openFile(file) {
  const bytes = await new Promise((done) => {
    const reader = new FileReader();
    reader.onload = () => done(reader.result.split(",")[1] ?? "");
    reader.readAsDataURL(file);
  });
  const answer = await ask("decode", { bytes });
  if (!answer || (answer.problems && showProblems(answer.problems))) return;
  if (/\.csv$/i.test(file.name)) {
    tables[file.name] = answer.text;
    changed();
  } else if (/\.toml$/i.test(file.name)) {
    load("market", answer.text);
  } else {
    name = file.name.replace(/\.\w+$/, "");
    load("product", answer.text);
  }
}

function pick(product) {
  name = product;
  load("product", library[product][0]);
  load("market", library[product][1]);
  editor.gotoLine(1, 0);
}

byId("library").onchange = (event) => event.target.value && pick(event.target.value);
byId("open").onclick = () => byId("file").click();
byId("file").onchange = async (event) => {
  for (const file of [...event.target.files]) await openFile(file);
  event.target.value = "";
};
byId("download-product").onclick = () => download(`${name}.payoff`, texts().product);
byId("download-market").onclick = () => download(`${name}.toml`, texts().market);
byId("download-report").onclick = async () => {
  status("Writing the report…");
  const answer = await ask("report");
  if (!answer || (answer.problems && showProblems(answer.problems))) return;
  download(`${name}.html`, answer.html, "text/html");
  status("Up to date");
};
byId("solve-form").onsubmit = async (event) => {
  event.preventDefault();
  const term = byId("solve-term").value;
  status("Solving…");
  const answer = await ask("solve", { term, price: byId("solve-price").value || byId("solve-price").placeholder });
  if (!answer) return;
  if (answer.problems) {
    showProblems(answer.problems);
    status("Not solved: see the message under the editor");
  } else {
    write("product", terms.find((field) => field.name === term), answer.text);
    changed();
  }
};
for (const button of document.querySelectorAll("nav button")) button.onclick = () => showTab(button.dataset.tab);

showTab("product");
const bundled = await ask("library");
library = bundled.products;
byId("library").append(...Object.keys(library).map((key) => new Option(key.replaceAll("_", " "), key)));
const saved = JSON.parse(localStorage.getItem(STORAGE) ?? "null");
if (saved) {
  name = saved.name;
  tables = JSON.parse(localStorage.getItem(`${STORAGE}.tables`) ?? "{}");
} else {
  name = bundled.first;
}
for (const [index, [file, target]] of Object.entries(sessions).entries()) {
  target.setValue(saved ? saved[file] : library[name][index]);
  target.on("change", changed);
}
changed();
