// The views that are worked out only when asked for, each with a workbook to download.

const all = (selector) => document.querySelectorAll(selector);

export function download(filename, content, type = "text/plain") {
  const href = URL.createObjectURL(new Blob([content], { type }));
  Object.assign(document.createElement("a"), { href, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10000);
}

export function showView(view) {
  for (const panel of all(".view")) panel.hidden = panel.id !== `${view}-view`;
  for (const button of all("[data-view]")) button.classList.toggle("current", button.dataset.view === view);
}

// An answer to inputs that have changed must not be sent on.
export function outdate(selector = "[data-question]") {
  for (const form of all(selector)) {
    form.nextElementSibling.classList.add("stale");
    form.querySelector(".excel").disabled = true;
  }
}

// `put` asks the server, and resolves to null if there is no answer.
export function offerQuestions(put, productName) {
  for (const button of all("[data-view]")) button.onclick = () => showView(button.dataset.view);
  for (const form of all("[data-question]")) {
    const { question } = form.dataset;
    const [panel, excel] = [form.nextElementSibling, form.querySelector(".excel")];
    form.oninput = () => outdate(`[data-question=${question}]`);
    form.onsubmit = async (event) => {
      event.preventDefault();
      form.oninput();
      const answer = await put(question, Object.fromEntries(new FormData(form)));
      if (!answer) return;
      panel.innerHTML = answer.html; // the server has escaped every text in it
      panel.classList.remove("stale");
      excel.disabled = false;
      const bytes = Uint8Array.from(atob(answer.workbook), (x) => x.charCodeAt(0));
      excel.onclick = () => download(`${productName()}-${question}.xlsx`, bytes, "application/octet-stream");
    };
  }
}
