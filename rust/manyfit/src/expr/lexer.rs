//! Splits a formula into tokens.

use unicode_ident::{is_xid_continue, is_xid_start};

use super::error::FormulaError;
use super::op::BinaryOp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    Number(f64),
    /// A number with `j` after it.
    Imaginary(f64),
    /// A name, with any dotted prefix.
    Name(&'a str),
    /// An operator written with symbols.
    Operator(BinaryOp),
    Tilde,
    And,
    Or,
    Not,
    If,
    Else,
    Open,
    Close,
    Comma,
    End,
}

/// Longer spellings come before their prefixes.
const SYMBOLS: &[(&str, Token<'_>)] = &[
    ("(", Token::Open),
    (")", Token::Close),
    ("**", Token::Operator(BinaryOp::Pow)),
    ("*", Token::Operator(BinaryOp::Mul)),
    ("+", Token::Operator(BinaryOp::Add)),
    ("-", Token::Operator(BinaryOp::Sub)),
    ("//", Token::Operator(BinaryOp::FloorDiv)),
    ("/", Token::Operator(BinaryOp::Div)),
    (",", Token::Comma),
    ("^", Token::Operator(BinaryOp::Pow)),
    ("%", Token::Operator(BinaryOp::Rem)),
    ("<=", Token::Operator(BinaryOp::LessEqual)),
    ("<", Token::Operator(BinaryOp::Less)),
    (">=", Token::Operator(BinaryOp::GreaterEqual)),
    (">", Token::Operator(BinaryOp::Greater)),
    ("==", Token::Operator(BinaryOp::Equal)),
    ("!=", Token::Operator(BinaryOp::NotEqual)),
    ("&", Token::Operator(BinaryOp::And)),
    ("|", Token::Operator(BinaryOp::Or)),
    ("~", Token::Tilde),
];

/// A cursor over the tokens of a text.
pub struct Lexer<'a> {
    pub text: &'a str,
    /// The token under the cursor.
    pub token: Token<'a>,
    /// The byte at which it starts.
    pub start: usize,
    end: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Result<Self, FormulaError> {
        let mut lexer = Self { text, token: Token::End, start: 0, end: 0 };
        lexer.advance()?;
        Ok(lexer)
    }

    /// The token as it was written.
    pub fn spelling(&self) -> &'a str {
        &self.text[self.start..self.end]
    }

    /// Moves to the next token.
    pub fn advance(&mut self) -> Result<(), FormulaError> {
        let rest = self.text[self.end..].trim_start();
        self.start = self.text.len() - rest.len();
        let (token, length) = match rest.chars().next() {
            None => (Token::End, 0),
            Some(_) if starts_name(rest) => name(rest),
            Some(_) if starts_number(rest) => {
                number(rest).ok_or_else(|| self.fault("this is not a valid number"))?
            }
            Some(first) => match SYMBOLS.iter().find(|(symbol, _)| rest.starts_with(symbol)) {
                Some(&(symbol, token)) => (token, symbol.len()),
                None => return Err(self.fault(&stray(first))),
            },
        };
        self.token = token;
        self.end = self.start + length;
        Ok(())
    }

    /// An error at the token under the cursor.
    pub fn fault(&self, message: &str) -> FormulaError {
        FormulaError::syntax(self.text, self.start, message)
    }
}

/// Whether all of `text` is one name.
pub fn is_name(text: &str) -> bool {
    starts_name(text) && name(text).1 == text.len()
}

fn starts_name(text: &str) -> bool {
    text.starts_with(|c| c == '_' || is_xid_start(c))
}

fn starts_number(text: &str) -> bool {
    text.strip_prefix('.').unwrap_or(text).starts_with(|c: char| c.is_ascii_digit())
}

fn name(text: &str) -> (Token<'_>, usize) {
    let continues =
        |at: usize, c: char| is_xid_continue(c) || c == '.' && starts_name(&text[at + 1..]);
    let length =
        text.char_indices().find(|&(at, c)| !continues(at, c)).map_or(text.len(), |(at, _)| at);
    let token = match &text[..length] {
        "and" => Token::And,
        "or" => Token::Or,
        "not" => Token::Not,
        "if" => Token::If,
        "else" => Token::Else,
        name => Token::Name(name),
    };
    (token, length)
}

/// Reads one of Python's number literals.
fn number(text: &str) -> Option<(Token<'_>, usize)> {
    let bytes = text.as_bytes();
    let is_digit =
        |at: usize, radix: u32| bytes.get(at).is_some_and(|&b| char::from(b).is_digit(radix));
    // An underscore may stand between digits.
    let skip_digits = |mut at: usize, radix: u32| {
        while is_digit(at, radix) || bytes.get(at) == Some(&b'_') && is_digit(at + 1, radix) {
            at += 1;
        }
        at
    };
    let radix = match bytes {
        [b'0', b'x' | b'X', ..] => 16,
        [b'0', b'o' | b'O', ..] => 8,
        [b'0', b'b' | b'B', ..] => 2,
        _ => 10,
    };
    if radix != 10 && skip_digits(2, radix) > 2 {
        let end = skip_digits(2, radix);
        let value = u128::from_str_radix(&text[2..end].replace('_', ""), radix).ok()?;
        return Some((Token::Number(value as f64), end));
    }
    let mut end = skip_digits(0, 10);
    if bytes.get(end) == Some(&b'.') {
        end = if is_digit(end + 1, 10) { skip_digits(end + 1, 10) } else { end + 1 };
    }
    if matches!(bytes.get(end), Some(b'e' | b'E')) {
        let digits = end + 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-')));
        if is_digit(digits, 10) {
            end = skip_digits(digits, 10);
        }
    }
    if matches!(bytes.get(end), Some(b'.' | b'_')) {
        return None;
    }
    let literal = &text[..end];
    let value = literal.parse().or_else(|_| literal.replace('_', "").parse()).ok()?;
    match text[end..].strip_prefix(['j', 'J']) {
        Some(rest) if !rest.starts_with(is_xid_continue) => {
            Some((Token::Imaginary(value), end + 1))
        }
        _ => Some((Token::Number(value), end)),
    }
}

/// What to say of a character that starts no token.
fn stray(character: char) -> String {
    let remedy = match character {
        '=' => {
            "write a model without its left side, an equality with '==', and a limit with '<=' or '>='"
        }
        '[' | ']' | '{' | '}' => {
            "group with parentheses, and give each parameter and data column a name of its own"
        }
        '−' | '–' | '—' => "write '-'",
        '×' | '·' | '⋅' => "write '*'",
        '÷' => "write '/'",
        '²' | '³' => "write a power with '**'",
        '≤' => "write '<='",
        '≥' => "write '>='",
        ':' => "write the formula alone, without 'lambda'",
        _ => return format!("unexpected character {character:?}"),
    };
    format!("unexpected {character:?}: {remedy}")
}
