"""A Firefox window with the part of Playwright's `Page` interface that the page's tests use.

Playwright needs its own patched Firefox, so a stock one is driven through Selenium.
"""

from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.actions.pointer_input import PointerInput
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select


class FirefoxPage:
    def __init__(self, browser_path, driver_path):
        options = webdriver.FirefoxOptions()
        options.binary_location, options.enable_bidi = browser_path, True
        options.add_argument("--headless")
        # With both paths given, Selenium downloads nothing.
        self.driver = webdriver.Firefox(options, webdriver.FirefoxService(driver_path))
        self.errors = []
        self.driver.script.add_javascript_error_handler(self.errors.append)

    @property
    def url(self):
        return self.driver.current_url

    def set_viewport_size(self, size):
        self.driver.browsing_context.set_viewport(self.driver.current_window_handle, size)

    def goto(self, url):
        self.driver.get(url)

    def go_back(self):
        self.driver.back()

    def evaluate(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def inner_text(self, selector):
        return self._find_element(selector).get_property("innerText")

    def input_value(self, selector):
        return self._find_element(selector).get_property("value")

    def is_visible(self, selector):
        elements = self.driver.find_elements(By.CSS_SELECTOR, selector)
        return bool(elements) and elements[0].is_displayed()

    def click(self, selector):
        self._scroll_to_element(selector).click()

    def tap(self, selector):
        actions = ActionBuilder(self.driver, mouse=PointerInput("touch", "finger"), duration=0)
        actions.pointer_action.move_to(self._scroll_to_element(selector)).click()
        actions.perform()

    def fill(self, selector, text):
        element = self._find_element(selector)
        element.send_keys(Keys.CONTROL, "a")
        element.send_keys(text or Keys.DELETE)

    def type(self, selector, text):
        self._find_element(selector).send_keys(text)

    def press(self, selector, key):
        self._find_element(selector).send_keys(getattr(Keys, key.upper()))

    def select_option(self, selector, *, label):
        Select(self._scroll_to_element(selector)).select_by_visible_text(label)

    def _find_element(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def _scroll_to_element(self, selector):
        element = self._find_element(selector)
        self.driver.execute_script("arguments[0].scrollIntoView({block: 'nearest'})", element)
        return element
